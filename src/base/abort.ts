// Helpers for abort signals. Where two signals must be joined, the code adds and removes a listener
// itself. On Node 20, `AbortSignal.any` keeps about 60 bytes for each call on a long-lived signal,
// and an `AbortSignal.timeout` that only it refers to is collected and never fires.

/** Settles like the promise, or rejects with the signal's reason as soon as that aborts. */
export function untilAborted<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason as Error);
    if (signal.aborted) onAbort();
    else signal.addEventListener('abort', onAbort);
    void promise.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

/** Aborts after that long, or with 0 never. */
export function timeLimit(ms: number): AbortSignal {
  return ms > 0 ? AbortSignal.timeout(Math.ceil(ms)) : new AbortController().signal;
}

/** A timer that first lets waiting input be read, so that our own stall is not taken for a host's. */
export function alarm(ms: number, ring: () => void): () => void {
  let immediate: NodeJS.Immediate | undefined;
  const timer = setTimeout(() => (immediate = setImmediate(ring)), ms).unref();
  return () => {
    clearTimeout(timer);
    clearImmediate(immediate);
  };
}
