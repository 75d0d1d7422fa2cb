import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { formatDuration } from '../../lib/duration.js';
import { hasCode } from '../../lib/errors.js';
import { WakeSignal } from '../../lib/async/wake-signal.js';
import type { RestClient } from './rest-client.js';

/** Proxies commonly cut a request that has been silent for 30 or 60 s. */
const MAX_POLL_MS = 25_000;
/** Polls start at least this far apart, because a service that is draining or down ends each one at once. */
const MIN_POLL_INTERVAL_MS = 250;

/**
 * Long-polls the job or run at `path`, and returns it once it is final. It returns undefined if `waitMs` passes,
 * `signal` fires or the crew closes. It keeps polling through an outage.
 */
export async function pollUntilFinal<View>(
  client: RestClient,
  path: string,
  isFinal: (view: View) => boolean,
  waitMs: number,
  signal?: AbortSignal,
): Promise<View | undefined> {
  const until = performance.now() + waitMs;
  const wakeSignal = new WakeSignal();
  let poll = new AbortController();
  const stop = (): void => {
    poll.abort();
    wakeSignal.wake();
  };
  for (const source of [signal, client.closed]) source?.addEventListener('abort', stop);
  try {
    while (!signal?.aborted && !client.closed.aborted) {
      const startedAt = performance.now();
      const pollMs = Math.max(1, Math.min(MAX_POLL_MS, Math.ceil(until - startedAt)));
      poll = new AbortController();
      const pollTimeout = setTimeout(() => poll.abort(), pollMs + 2000);
      try {
        const query = { wait: formatDuration(pollMs) };
        const { body } = await client.request<View>('GET', path, { query, longPollMs: pollMs, signal: poll.signal });
        if (isFinal(body)) return body;
      } catch (error) {
        if (!poll.signal.aborted && !hasCode(error, 'unavailable') && !hasCode(error, 'rateLimited')) throw error;
      } finally {
        clearTimeout(pollTimeout);
      }
      const now = performance.now();
      if (now >= until || signal?.aborted || client.closed.aborted) break;
      const pauseMs = Math.max(0, Math.min(until, startedAt + MIN_POLL_INTERVAL_MS) - now);
      const pause = setTimeout(() => wakeSignal.wake(), pauseMs);
      await wakeSignal.wait();
      clearTimeout(pause);
    }
    return undefined;
  } finally {
    for (const source of [signal, client.closed]) source?.removeEventListener('abort', stop);
  }
}
