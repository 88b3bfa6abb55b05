// Written from the protocol's documentation and sharing nothing with src/, so that a mistake there
// cannot cancel itself out in a test.

type Part = string | Buffer;
type Value = string | Buffer | null;

export function int16(value: number) {
  const bytes = Buffer.alloc(2);
  bytes.writeUInt16BE(value & 0xffff);
  return bytes;
}

export function int32(value: number) {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value | 0);
  return bytes;
}

/** Any message, in either direction. Strings get a terminator. The type '' is for startup packets. */
export function frame(type: string, ...parts: Part[]) {
  const body = Buffer.concat(
    parts.map((part) => (typeof part === 'string' ? Buffer.from(`${part}\0`) : part)),
  );
  return Buffer.concat([Buffer.from(type, 'latin1'), int32(body.length + 4), body]);
}

function sized(value: Value) {
  if (value === null) return int32(-1);
  const bytes = Buffer.from(value);
  return Buffer.concat([int32(bytes.length), bytes]);
}

/** The messages that a client sends. */
export const msg = {
  startup: (parameters: Record<string, string>, minor = 0, major = 3) =>
    frame('', int16(major), int16(minor), ...Object.entries(parameters).flat(), ''),
  sslRequest: () => frame('', int32(80877103)),
  gssRequest: () => frame('', int32(80877104)),
  cancel: (processId: number, secretKey: Buffer) =>
    frame('', int32(80877102), int32(processId), secretKey),
  saslInitial: (mechanism: string, data: Value) => frame('p', mechanism, sized(data)),
  saslResponse: (data: Part) => frame('p', Buffer.from(data)),
  password: (text: string) => frame('p', text),
  query: (sql: Part) => (typeof sql === 'string' ? frame('Q', sql) : frame('Q', sql, '')),
  parse: (sql: string, name = '', types: readonly number[] = []) =>
    frame('P', name, sql, int16(types.length), ...types.map(int32)),
  bind: (statement = '', values: Value[] = [], portal = '') =>
    frame('B', portal, statement, int16(0), int16(values.length), ...values.map(sized), int16(0)),
  describe: (kind: 'S' | 'P', name = '') => frame('D', kind + name),
  execute: (portal = '', maxRows = 0) => frame('E', portal, int32(maxRows)),
  close: (kind: 'S' | 'P', name = '') => frame('C', kind + name),
  sync: () => frame('S'),
  flush: () => frame('H'),
  copyData: (data: Part) => frame('d', Buffer.from(data)),
  copyDone: () => frame('c'),
  copyFail: (reason: string) => frame('f', reason),
  terminate: () => frame('X'),
};

export class Message {
  constructor(
    readonly type: string,
    readonly body: Buffer,
  ) {}

  /** The body's terminated strings: a tag, a query, or a ParameterStatus's name and value. */
  get strings() {
    return this.body.toString().split('\0').slice(0, -1);
  }

  /** Of an error or a notice, by letter: S, C, M and so on. */
  get fields(): Record<string, string> {
    return Object.fromEntries(this.strings.filter(Boolean).map((it) => [it[0], it.slice(1)]));
  }

  /** Of a DataRow, as text. */
  get values() {
    const values: (string | null)[] = [];
    for (let at = 2; at < this.body.length;) {
      const size = this.body.readInt32BE(at);
      at += 4;
      values.push(size < 0 ? null : this.body.toString('utf8', at, (at += size)));
    }
    return values;
  }

  /** Of a ReadyForQuery: I, T or E. */
  get status() {
    return this.body.toString();
  }
}

export class Replies {
  constructor(readonly messages: Message[]) {}

  /** One letter for each message, such as `TDCZ`. */
  get types() {
    return this.messages.map((message) => message.type).join('');
  }

  get rows() {
    return this.ofType('D').map((message) => message.values);
  }

  get tags() {
    return this.ofType('C').map((message) => message.strings[0]);
  }

  /** The first error's fields. */
  get error() {
    return this.ofType('E')[0]?.fields;
  }

  get status() {
    return this.ofType('Z').at(-1)?.status;
  }

  ofType(type: string) {
    return this.messages.filter((message) => message.type === type);
  }
}

/** Collects a byte stream and takes whole messages off its front. */
export class Inbox {
  private chunks: Buffer[] = [];
  size = 0;

  push(chunk: Buffer) {
    this.chunks.push(chunk);
    this.size += chunk.length;
  }

  take(count: number) {
    const bytes = this.peek(count);
    if (!bytes || count === 0) return bytes;
    const rest = this.chunks[0]!.subarray(count);
    if (rest.length > 0) this.chunks[0] = rest;
    else this.chunks.shift();
    this.size -= count;
    return bytes;
  }

  /** A startup packet has no type, and is returned with the type ''. */
  takeMessage(typed = true) {
    const offset = typed ? 1 : 0;
    const length = this.peek(offset + 4)?.readUInt32BE(offset);
    const bytes = length === undefined ? undefined : this.take(offset + Math.max(length, 4));
    return bytes && new Message(bytes.toString('latin1', 0, offset), bytes.subarray(offset + 4));
  }

  peek(count: number) {
    if (this.size < count) return undefined;
    if ((this.chunks[0]?.length ?? 0) < count) this.chunks = [Buffer.concat(this.chunks)];
    return (this.chunks[0] ?? Buffer.alloc(0)).subarray(0, count);
  }
}
