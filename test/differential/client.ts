import {
  type Address,
  type Message,
  msg,
  PG_MAJOR,
  Wire,
  type WireLogin,
} from '../support/index.js';
import { UnknownNames } from './differences.js';
import { Conversation, encode, type Request } from './requests.js';

const SILENCE_MS = Number(process.env.DIFFERENTIAL_SILENCE_MS ?? 20_000);

/** Older servers report every assignment, so there only the values at ReadyForQuery are compared. */
const REPORTS_NET_CHANGES = PG_MAJOR >= 14;

const HOLDS_STATE = `
  SELECT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())
      OR EXISTS (SELECT FROM pg_class WHERE relnamespace = pg_my_temp_schema())
      OR EXISTS (SELECT FROM pg_cursors WHERE is_holdable)`;

/** All of a reply but the notifier's process id and an error's place in PostgreSQL's source. */
function show(message: Message) {
  const { type, body } = message;
  const text = body.toString('latin1', type === 'A' ? 4 : 0);
  const shown = 'EN'.includes(type) ? text.split('\0').filter((it) => /^[^FL]/.test(it)) : text;
  return `${type} ${JSON.stringify(shown).replaceAll('\\u0000', '.')}`;
}

/** The server reports the parameters that changed together in no particular order. */
function sortParameters(lines: string[]) {
  const sorted: string[] = [];
  let run: string[] = [];
  for (const line of lines) {
    if (line.startsWith('S')) run.push(line);
    else sorted.push(...run.sort(), line);
    if (!line.startsWith('S')) run = [];
  }
  return [...sorted, ...run];
}

/** One connection of a scenario. */
export class ScenarioClient {
  readonly conversation = new Conversation();
  /** These arrive at their own pace, so they are kept apart from the replies. */
  readonly notifications: string[] = [];

  private readonly unknownNames = new UnknownNames();

  private constructor(
    private readonly wire: Wire,
    private readonly number: number,
  ) {}

  static async connect(to: Address, login: WireLogin, number: number) {
    return new ScenarioClient(await Wire.connect(to, login), number);
  }

  get parameters() {
    return Object.entries(this.wire.parameters)
      .map(([name, value]) => `${name}=${value}`)
      .sort();
  }

  async exchange(requests: Request[]) {
    const { conversation } = this;
    const lines: string[] = [];
    this.wire.send(...requests.map((request) => encode(request, this.number)));
    conversation.sent(requests);
    this.unknownNames.sent(requests);
    while (conversation.expectsReply) {
      const message = await this.read();
      if (typeof message === 'string') return [...lines, message];
      if (message.type === 'A') {
        this.notifications.push(show(message));
      } else if (message.type !== 'S' || REPORTS_NET_CHANGES) {
        if (message.type === 'Z' && !REPORTS_NET_CHANGES) lines.push(`S ${this.parameters}`);
        lines.push(show(message));
        conversation.received(message.type, message.body);
      }
    }
    return sortParameters(lines);
  }

  async awaitNotifications(count: number) {
    while (this.notifications.length < count) {
      const message = await this.read();
      this.notifications.push(typeof message === 'string' ? message : show(message));
    }
  }

  /** Asks in a way that leaves the unnamed statement alone. */
  async holdsState() {
    if (this.unknownNames.pinned) return true;
    const lines = await this.exchange([
      ['parse', 'holds_state', HOLDS_STATE],
      ['bind', 'holds_state'],
      ['execute'],
      ['close', 'S', 'holds_state'],
      ['sync'],
    ]);
    return lines.some((line) => /^D .*t"$/.test(line));
  }

  leave(politely: boolean) {
    if (politely) this.wire.socket.end(msg.terminate());
    else this.wire.destroy();
  }

  private async read() {
    let timer;
    const silence = new Promise<string>((resolve) => {
      timer = setTimeout(resolve, SILENCE_MS, '(silence)');
    });
    const message = await Promise.race([this.wire.read().catch(() => '(closed)'), silence]);
    clearTimeout(timer);
    return message;
  }
}
