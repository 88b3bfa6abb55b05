import type { Execute } from '../admin/execute.js';
import type { Service } from '../admin/service.js';
import type { ThrottleEvent } from '../auth/throttle.js';
import type { CancelKey } from '../client/cancel-key.js';
import type { Seat } from '../client/limits.js';
import type { BackendTrace } from '../client/pools/backend-trace.js';
import type { GateState } from '../client/pools/gates.js';
import type { KeyRing, SharedKey } from '../client/pools/identity.js';
import type { Siblings } from '../client/pools/pools.js';
import type { Config } from '../config/model.js';
import type { Listener } from '../net/listener.js';
import type { Allotment, Claim } from '../pool/budget.js';
import type { Propose, Ruling } from '../server/failover/arbiter.js';
import type { HostSnapshot } from '../server/hosts.js';

/** What makes a new worker like the others. */
export interface Briefing {
  /** From 1. A replacement takes the number of the worker that it replaces. */
  readonly worker: number;
  readonly config: Config;
  readonly logFormat: 'json' | 'text';
  readonly startSecret: Buffer;
  readonly gates: GateState;
  readonly throttleEvents: readonly ThrottleEvent[];
}

/** What the parent may ask of a worker. */
export interface WorkerCalls extends Service {
  start(briefing: Briefing): Promise<void>;
  listen(): Promise<Listener['addresses']>;
  ping(): void;
  follow(ruling: Ruling): Promise<void>;
  allot(account: number, allotment: Allotment): void;
  /** False if the key is not that of one of its clients. */
  cancel(key: CancelKey): Promise<boolean>;
  throttle(event: ThrottleEvent): Promise<void>;
  vacate(hostsId: string, dbname: string): Promise<void>;
  hosts(): Promise<HostSnapshot[]>;
  lendKey(ring: KeyRing): Promise<SharedKey | undefined>;
}

/** What a worker may ask of its parent. None of these is on the path of a query. */
export interface ParentCalls extends Siblings {
  /** Its code is loaded, and it can be briefed. */
  hello(): void;
  execute: Execute;
  propose: Propose;
  takeSeats(seats: readonly Seat[]): number;
  giveSeats(keys: readonly string[]): void;
  report(account: number, claim: Claim, returned: number): void;
  closeAccount(account: number): void;
  backendOpened(account: number, backend: number, trace: BackendTrace): void;
  backendGone(backend: number): void;
  /** These two go on to the other workers. */
  cancel(key: CancelKey): Promise<boolean>;
  throttle(event: ThrottleEvent): void;
}
