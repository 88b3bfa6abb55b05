// A PostgreSQL host made of model backends. The real pool opens its server connections here.

import type { Backend } from '../../src/server/backend.js';
import { isCatalogCheck } from '../support/relay.js';
import { ADDRESSES, MemoryLink } from './memory-link.js';
import { ModelBackend, type ModelDatabase } from './model-backend.js';

/** A backend, its link to the proxy, and the cancel requests that are on their way to it. */
export class ModelServer {
  readonly link: MemoryLink = new MemoryLink((bytes) => this.backend.inbox.push(bytes));
  readonly backend: ModelBackend;
  readonly cancels: (() => void)[] = [];

  constructor(database: ModelDatabase) {
    this.backend = new ModelBackend(database, (bytes) => {
      this.link.arrive(bytes);
      if (this.link.wasReset && 'EZ'.includes(bytes.toString('latin1', 0, 1)))
        this.link.peerClosed = true;
    });
  }

  /** Every client of the database depends on the check, so one slow client must not hold it up. */
  get checkIsUnread() {
    const { link, backend } = this;
    const last = backend.received.at(-1);
    return link.paused && !link.closed && link.inbound.length > 0 && !!last && isCatalogCheck(last);
  }

  /** A backend goes on with what it was sent until it dies, as it does when a flush meets a reset. */
  work() {
    return !this.link.peerClosed && this.backend.step();
  }

  /** Works up to the end of a request, and has the proxy read the replies at once. */
  answerOne() {
    while (this.work() && !'QS'.includes(this.backend.received.at(-1)!.type));
    this.link.deliver(Infinity);
  }

  deliverCancel() {
    const delivered = this.cancels.shift();
    if (delivered) this.backend.cancel();
    delivered?.();
    return delivered !== undefined;
  }
}

export class ModelHost {
  readonly database: ModelDatabase = { table: [], leaks: [] };
  readonly everOpened: ModelServer[] = [];

  get connected() {
    return this.everOpened.filter(({ link }) => !link.gone);
  }

  /** Stands in for `openBackend`. */
  open(): Backend {
    const server = new ModelServer(this.database);
    this.everOpened.push(server);
    return {
      link: server.link,
      unread: Buffer.alloc(0),
      host: `${ADDRESSES.address}:${ADDRESSES.port}`,
      addresses: ADDRESSES,
      processId: this.everOpened.length,
      cancelKey: Buffer.alloc(4),
      parameters: new Map([
        ['application_name', ''],
        ['client_encoding', 'UTF8'],
        ['server_encoding', 'UTF8'],
        ['server_version', '18.0'],
        ['standard_conforming_strings', 'on'],
      ]),
      notices: [],
      cancel: () => new Promise((delivered) => server.cancels.push(delivered)),
    };
  }
}
