import {
  requireDiscardedOutput,
  parseCount,
  FORM_CONTENT_TYPE,
  parseNumber,
  emptyCommand,
  readOptions,
  type HttpCommand,
} from './http-command.js';
import { Unconvertible } from './unconvertible.js';

export function readCurl(words: readonly string[]): HttpCommand {
  const command = emptyCommand({ failsOnStatus: false, followsRedirects: false });
  const flags = { get: false, head: false, json: false, globOff: false };
  const addData = (text: string, separator = '&'): string =>
    (command.body = command.body === undefined ? text : command.body + separator + text);
  const dropped = (name: string): number => command.notes.push(`${name} is left out; the job's timeout covers it.`);

  const operands = readOptions('curl', words, {
    '-s --silent -S --show-error -v --verbose -i --include -# --progress-bar --no-progress-meter': () => undefined,
    '-N --no-buffer -q --disable --http1.1 --retry-connrefused': () => undefined,
    '--retry-all-errors': () => command.notes.push('--retry-all-errors is left out; most 4xx answers are not retried.'),
    '-w --write-out': (format) => format.includes('%output') && requireDiscardedOutput(format),
    '-o --output -D --dump-header': requireDiscardedOutput,
    '-f --fail --fail-with-body': () => (command.failsOnStatus = true),
    '-L --location': () => (command.followsRedirects = true),
    '-g --globoff': () => (flags.globOff = true),
    '-G --get': () => (flags.get = true),
    '-I --head': () => (flags.head = true),
    '-X --request': (method) => (command.method = method),
    '--url': (url) => command.urls.push(url),
    '-H --header': (header) => command.headers.push(refuseFileReference(header)),
    '-A --user-agent': (agent) => (command.defaultHeaders['User-Agent'] = agent),
    '--oauth2-bearer': (token) => (command.defaultHeaders.Authorization = `Bearer ${token}`),
    '-d --data --data-ascii --data-binary': (text) => addData(refuseFileReference(text)),
    '--data-raw': (text) => addData(text),
    '--data-urlencode': (text) => addData(urlEncoded(text)),
    '--json': (text) => {
      flags.json = true;
      addData(refuseFileReference(text), '');
    },
    '-m --max-time': (text) => (command.timeoutSeconds = parseNumber('--max-time', text) || undefined),
    '--connect-timeout': (_seconds) => dropped('--connect-timeout'),
    '--retry-max-time': (_seconds) => command.notes.push('--retry-max-time is left out; retry.attempts is the limit.'),
    '--retry': (text) => (command.retries = parseCount('--retry', text)),
    '--retry-delay': (text) => (command.retryDelaySeconds = parseNumber('--retry-delay', text) || undefined),
  });
  command.urls.push(...operands);

  if (!flags.globOff && command.urls.some((url) => /[{}[\]]/.test(url.replace(/\/\/\[[\da-f:]+\]/i, '')))) {
    throw new Unconvertible('curl reads the brackets in its URL as a pattern for several requests');
  }
  if (flags.head) command.method ??= 'HEAD';
  if (flags.get && command.body !== undefined) {
    command.urls = command.urls
      .map((url) => url.replace(/#.*/s, ''))
      .map((url) => `${url}${url.includes('?') ? '&' : '?'}${command.body}`);
    command.body = undefined;
  }
  if (command.body !== undefined)
    command.defaultHeaders['Content-Type'] = flags.json ? 'application/json' : FORM_CONTENT_TYPE;
  if (flags.json) command.defaultHeaders.Accept = 'application/json';
  return command;
}

function refuseFileReference(text: string): string {
  if (text.startsWith('@')) throw new Unconvertible(`it reads the file ${text.slice(1)}`);
  return text;
}

/** Encodes the value of `--data-urlencode`, which is `content`, `=content`, `name=content` or `name@file`. */
function urlEncoded(text: string): string {
  const at = text.indexOf('=');
  if (at < 0 && text.includes('@')) throw new Unconvertible(`it reads the file ${text.split('@')[1]}`);
  // The delimiters of a placeholder (see variables.ts) are left unencoded, so that it is still found later.
  const content = text.slice(at + 1).replace(/[^\w.~\uE000\uE001-]/gu, (char) => {
    return char === ' ' ? '+' : Buffer.from(char).toString('hex').toUpperCase().replace(/../g, '%$&');
  });
  return at > 0 ? text.slice(0, at + 1) + content : content;
}
