// What the relay keeps for all clients of a pool. The pool holds each of these objects in a `Scope`.

import { LRUCache } from 'lru-cache';
import type { ByteString } from '../base/bytes.js';
import { SequenceHabits } from './last-insert-id.js';
import type { ListenHub } from './listen/listen-hub.js';
import { MarkHabits } from './marks.js';
import { Multiplexer } from './multiplex/multiplexer.js';
import { SpareServers } from './spare-server.js';
import type { StartupValues } from './startup-values.js';

const MAX_STARTUP_SETS = 2048;
const MAX_STARTUP_BYTES = 4 << 20;

/** For the clients that may share servers. It is replaced when the role, the host or the configuration changes. */
export class PartitionState {
  readonly multiplexer = new Multiplexer();
  readonly spareServers = new SpareServers();
  /** By client encoding: the server converts channels and payloads for the connection that listens. */
  readonly listenHubs = new Map<ByteString, ListenHub>();
  /** By the key of a set of startup parameters: what a server has made of it, or is being asked. */
  readonly startupValues = new LRUCache<string, StartupValues>({
    maxSize: MAX_STARTUP_BYTES,
    sizeCalculation: (_values, key) => Math.max(key.length, MAX_STARTUP_BYTES / MAX_STARTUP_SETS),
  });
  readonly startupTrials = new Map<string, Promise<StartupValues>>();
}

/** What has been learnt about the application. It outlasts reloads and changes of host. */
export class PoolState {
  readonly marks = new MarkHabits();
  readonly sequences = new SequenceHabits();
}
