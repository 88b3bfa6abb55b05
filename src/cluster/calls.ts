// The calls between the parent and a worker, in both directions. channel.ts carries them.

import type { BlockedQuery } from '../activity/block-list.js';
import type { Execute } from '../admin/execute.js';
import type { DrainMode, Service } from '../admin/service.js';
import type { LearnedRole } from '../auth/sources/learned.js';
import type { ThrottleEvent } from '../auth/throttle.js';
import type { Allotment, Claim } from '../budget/budget.js';
import type { CancelKey } from '../clients/cancel-key.js';
import type { ClientSlot } from '../clients/limits.js';
import type { SignalSiblings } from '../clients/signals.js';
import type { Config } from '../config/model.js';
import type { HostSnapshot } from '../hosts/directory.js';
import type { Propose, ElectionResult } from '../hosts/election.js';
import type { BackendTrace } from '../pools/connect.js';
import type { KeyRing, SharedKey } from '../pools/identity.js';
import type { Siblings } from '../pools/manager.js';
import type { PauseState } from '../pools/pause.js';
import type { AskSiblings } from '../relay/sibling-values.js';

/** The state with which a worker starts, so that a replacement behaves like the other workers. */
export interface WorkerInit {
  /** From 1. A replacement takes the number of the worker that it replaces. */
  readonly worker: number;
  readonly config: Config;
  readonly logFormat: 'json' | 'text';
  readonly startSecret: Buffer;
  readonly pauses: PauseState;
  readonly blocked: readonly BlockedQuery[];
  readonly throttleEvents: readonly ThrottleEvent[];
}

/** What the parent may ask of a worker. */
export interface WorkerCalls extends Service, SignalSiblings {
  start(init: WorkerInit): Promise<void>;
  /** `handsOver` says that the parent has left its sockets to a successor. */
  drain(mode: DrainMode, handsOver?: boolean): Promise<void>;
  ping(): { lockedOut: boolean };
  follow(result: ElectionResult): Promise<void>;
  allot(account: number, allotment: Allotment): void;
  /** Resolves to false if none of the worker's clients has the key. */
  cancel(key: CancelKey): Promise<boolean>;
  throttle(event: ThrottleEvent): Promise<void>;
  vacate(hostsId: string, dbname: string): Promise<void>;
  hosts(): Promise<HostSnapshot[]>;
  noteRoleChange(hostsId: string): Promise<void>;
  noteDefinition(hostsId: string, dbname: string): Promise<void>;
  disconnectOutdated(database: string, user: string): Promise<void>;
  startupValues: AskSiblings;
  lendKey(ring: KeyRing): Promise<SharedKey | undefined>;
  adoptLearned(learned: LearnedRole): Promise<void>;
  learnedRoles(): LearnedRole[];
}

/** What a worker may ask of its parent. None of these is on the path of a query. */
export interface ParentCalls extends Siblings, SignalSiblings {
  /** The worker's code has loaded, so `start` may be called. */
  hello(): void;
  execute: Execute;
  propose: Propose;
  startupValues: AskSiblings;
  takeClientSlots(slots: readonly ClientSlot[]): number;
  releaseClientSlots(keys: readonly string[]): void;
  report(account: number, claim: Claim, returned: number): void;
  closeAccount(account: number): void;
  serverFull(limit: string): void;
  backendOpened(account: number, backend: number, trace: BackendTrace): void;
  backendGone(backend: number): void;
  /** The parent keeps no learned key: it passes these two on to the other workers. */
  shareLearned(learned: LearnedRole): Promise<void>;
  learnedRoles(): Promise<LearnedRole[]>;
  /** The parent forwards `cancel` and `throttle` to the other workers. */
  cancel(key: CancelKey): Promise<boolean>;
  throttle(event: ThrottleEvent): void;
}
