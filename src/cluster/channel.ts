// Typed calls between a worker and its parent. Each end makes a `Channel` over Node's IPC, and uses
// `call` for an answer or `notify` for none. birpc matches answers to calls; this file adds the
// encoding of values and errors.

import { deserialize, serialize } from 'node:v8';
import { createBirpc, type BirpcReturn } from 'birpc';
import { messageOf, PgError, type PgErrorOptions } from '../base/errors.js';

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the top type of functions
type Methods<T> = { [Name in keyof T]: (...args: any[]) => unknown };

interface Failure extends Omit<PgErrorOptions, 'cause'> {
  readonly name: string;
  readonly message: string;
  /** The SQLSTATE of a PgError. */
  readonly code?: string;
}

type Outcome = { readonly value: unknown } | { readonly failure: Failure };

/** What birpc carries. Arguments and outcomes are encoded. */
interface Envelopes {
  call(method: string, args: string): Promise<string>;
  notify(method: string, args: string): void;
}

/** One end of Node's IPC: a child process, or `process` in the child. */
export interface Port {
  send(message: object, done: (error: Error | null) => void): unknown;
  on(event: 'message', listener: (message: unknown) => void): unknown;
  on(event: 'disconnect' | 'close', listener: () => void): unknown;
}

export class ProcessGoneError extends Error {
  constructor() {
    super('the other process has gone');
  }
}

/** Calls arrive, and begin to run, in the order in which they were made. */
export class Channel<Remote extends Methods<Remote>> {
  private readonly rpc: BirpcReturn<Envelopes, Envelopes>;

  constructor(port: Port, local: object) {
    const methods = local as Record<string, (...args: unknown[]) => unknown>;
    const run = async (method: string, args: string): Promise<unknown> =>
      await methods[method]!(...decode<unknown[]>(args));
    this.rpc = createBirpc<Envelopes, Envelopes>(
      {
        call: (method, args) =>
          run(method, args)
            .then((value) => encode({ value }))
            .catch((error: unknown) => encode({ failure: failureOf(error) })),
        // birpc would drop the error of a notification. An unhandled rejection reaches the log.
        notify: (method, args) => void run(method, args),
      },
      {
        // A send fails only when the other process has gone, which the events below report.
        post: (message: object) => void port.send(message, () => {}),
        on: (listener) => void port.on('message', listener),
        timeout: -1,
      },
    );
    // Node emits no `disconnect` for a child that dies while a socket is on its way there.
    for (const event of ['disconnect', 'close'] as const) port.on(event, () => this.rpc.$close());
  }

  async call<Name extends keyof Remote & string>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    const answer = await this.rpc.call(method, encode(args)).catch(() => {
      throw new ProcessGoneError();
    });
    const outcome = decode<Outcome>(answer);
    if ('failure' in outcome) throw errorOf(outcome.failure);
    return outcome.value as Awaited<ReturnType<Remote[Name]>>;
  }

  notify<Name extends keyof Remote & string>(
    method: Name,
    ...args: Parameters<Remote[Name]>
  ): void {
    if (!this.rpc.$closed) void this.rpc.notify.asEvent(method, encode(args));
  }
}

/**
 * Node's own `serialization: 'advanced'` would do this, but before 20.19 and 22.14 it stalls for good
 * when a read ends inside a message's length.
 */
function encode(value: unknown[] | Outcome): string {
  return serialize(value).toString('base64');
}

function decode<Value>(text: string): Value {
  return deserialize(Buffer.from(text, 'base64')) as Value;
}

function failureOf(error: unknown): Failure {
  if (!(error instanceof PgError)) {
    return { name: error instanceof Error ? error.name : 'Error', message: messageOf(error) };
  }
  const { name, message, code, detail, hint, operatorNote, fields } = error;
  return { name, message, code, detail, hint, operatorNote, fields };
}

function errorOf({ name, message, code, ...options }: Failure): Error {
  if (code !== undefined) return new PgError(code, message, options);
  return Object.assign(new Error(message), { name });
}
