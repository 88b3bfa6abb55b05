import { Inbox, type Message, msg } from '../support/messages.js';
import { MemoryLink } from './memory-link.js';
import { ModelBackend } from './model-backend.js';

const show = (message: Message) =>
  message.type === 'E'
    ? `${message.fields.S} ${message.fields.C}${message.fields.S === 'FATAL' ? ` ${message.fields.M}` : ''}`
    : `${message.type} ${message.body.toString('latin1')}`;

function drain(inbox: Inbox) {
  const lines: string[] = [];
  for (let message; (message = inbox.takeMessage());) lines.push(show(message));
  return lines;
}

/** An application at the other end of a client link. */
export class ModelClient {
  readonly link: MemoryLink = new MemoryLink((bytes) => this.inbox.push(bytes));
  /** The connections that carry its cancel requests. */
  readonly cancelLinks: MemoryLink[] = [];

  /** Known once it has logged in. */
  private cancelRequest: Buffer | undefined;
  private readonly inbox = new Inbox();
  private readonly lines: string[] = [];
  private readonly sent: Buffer[] = [];
  private readonly unsent: Buffer[] = [];
  private readiesOwed = 0;

  /** Clients of one `application` have the same settings. A client that `pipelines` waits for no answer. */
  constructor(
    readonly application: string,
    private readonly pipelines: boolean,
  ) {}

  beginLogin(database: string) {
    this.link.arrive(msg.startup({ user: 'app', database, application_name: this.application }));
  }

  /** Takes the replies to its login, which must all have arrived. */
  finishLogin() {
    for (let message; (message = this.inbox.takeMessage());) {
      const { type, body } = message;
      if (type === 'K') this.cancelRequest = msg.cancel(body.readInt32BE(), body.subarray(4));
      if (type === 'E') throw new Error(`the login failed: ${message.fields.M}`);
    }
    if (!this.cancelRequest) throw new Error('the login did not finish');
  }

  /** Returns a new connection on which its cancel request has arrived. */
  cancel() {
    const link = new MemoryLink(() => {});
    link.arrive(this.cancelRequest!);
    this.cancelLinks.push(link);
    return link;
  }

  get cancelled() {
    return this.cancelLinks.length > 0;
  }

  get replies() {
    if (this.cancelRequest) this.lines.push(...drain(this.inbox));
    return this.lines;
  }

  get done() {
    return this.cancelRequest !== undefined && this.unsent.length === 0 && this.answered;
  }

  private get answered() {
    return this.replies.filter((line) => line[0] === 'Z').length === this.readiesOwed;
  }

  plan(messages: Buffer[]) {
    this.unsent.push(...messages);
  }

  /** False if it has nothing to send now. */
  sendNext() {
    if (this.link.closed || this.link.peerClosed || !(this.pipelines || this.answered))
      return false;
    const message = this.unsent.shift();
    if (!message) return false;
    this.sent.push(message);
    if ('QS'.includes(message.toString('latin1', 0, 1))) this.readiesOwed++;
    this.link.arrive(message);
    return true;
  }

  /** Sends up to the end of a request, and has the proxy read that at once. */
  sendBurst() {
    const before = this.readiesOwed;
    while (this.readiesOwed === before && this.sendNext());
    this.link.deliver(Infinity);
  }

  /** The last bytes that it sent are lost with it. */
  vanish(lostBytes: number) {
    if (this.link.peerClosed) return;
    const lost = Math.min(lostBytes, this.link.inbound.length);
    const arrived = Buffer.concat(this.sent.splice(0));
    this.sent.push(arrived.subarray(0, arrived.length - lost));
    this.link.inbound = this.link.inbound.subarray(0, this.link.inbound.length - lost);
    this.link.peerClosed = true;
  }

  /** What a backend of its own would have answered and stored. */
  direct() {
    const table: string[] = [];
    const inbox = new Inbox();
    const backend = new ModelBackend(
      { table, leaks: [] },
      (bytes) => inbox.push(bytes),
      this.application,
    );
    for (const bytes of this.sent) backend.inbox.push(bytes);
    while (backend.step());
    return { table, replies: drain(inbox) };
  }
}
