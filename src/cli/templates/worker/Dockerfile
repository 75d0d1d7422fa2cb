# Where better-sqlite3 has no prebuilt binary, set BUILD_BASE to an image with a compiler.
ARG BASE=docker.io/library/node:24-bookworm-slim
ARG BUILD_BASE=${BASE}

FROM ${BUILD_BASE} AS build
WORKDIR /app
COPY package.json package-lock.json *.tgz ./
RUN npm ci --no-audit --no-fund
COPY tsconfig.json ./
COPY src src
RUN npm run build && npm prune --omit=dev

FROM ${BASE}
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY package.json ./
ENV NODE_ENV=production
USER 1000:1000
# No shell and no npm stand between a signal and Node.js.
# The flag holds the heap's young generation to its size in Node.js 20. Node.js 24 would let it grow four times as large.
ENTRYPOINT ["node", "--max-semi-space-size=16", "dist/src/main.js"]
