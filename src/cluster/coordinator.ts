// What the parent keeps for all workers together: limits, pauses, the choice of a primary and the
// throttle's history. `initFor` gives a new worker that state, and `callsFor` answers its calls.

import { randomBytes } from 'node:crypto';
import { BlockList } from '../activity/block-list.js';
import type { Execute } from '../admin/execute.js';
import type { ThrottleEvent } from '../auth/throttle.js';
import { boundedMap } from '../base/bounded-map.js';
import { now } from '../base/clock.js';
import { LocalBudget } from '../budget/allocator.js';
import { originOf, WORKER_TAGS } from '../clients/cancel-key.js';
import { LocalLimits } from '../clients/limits.js';
import type { Config } from '../config/model.js';
import { PrimaryElection } from '../hosts/election.js';
import { logFormatOn } from '../observe/logger.js';
import { PauseStates } from '../pools/pause.js';
import { MAX_HOSTS } from '../pools/synchronous-standbys.js';
import type { WorkerAllocations } from './allocations.js';
import type { WorkerInit, ParentCalls } from './calls.js';
import { askEach, promptly, type WorkerProcess } from './worker-process.js';

const MAX_EVENTS = 10_000;
const MAX_AGE_MS = 300_000;

/** The login throttle's recent events, which a new worker replays. */
export class ThrottleHistory {
  private readonly entries: { event: ThrottleEvent; at: number }[] = [];

  add(event: ThrottleEvent): void {
    if (this.entries.push({ event, at: now() }) > MAX_EVENTS) this.entries.shift();
  }

  recent(): ThrottleEvent[] {
    const since = now() - MAX_AGE_MS;
    return this.entries.filter(({ at }) => at > since).map(({ event }) => event);
  }
}

export class Coordinator {
  /** The workers that have been sent `start`. Any later call finds such a worker up to date. */
  readonly members = new Set<WorkerProcess>();
  readonly pauses: PauseStates;
  readonly blocked = new BlockList();
  readonly budget = new LocalBudget();
  readonly limits = new LocalLimits();
  /** Whether each host had synchronous standbys when a worker last asked. */
  readonly standbys = boundedMap<boolean>(MAX_HOSTS);
  private readonly election = new PrimaryElection();
  private readonly startSecret = randomBytes(32);
  private readonly throttleHistory = new ThrottleHistory();

  constructor(
    public config: Config,
    private readonly execute: Execute,
  ) {
    this.pauses = new PauseStates(config);
  }

  reconfigure(config: Config): void {
    for (const each of [this.config, config]) this.election.forgetAllBut(each);
    this.config = config;
    this.pauses.reconfigure(config);
  }

  initFor(worker: number): WorkerInit {
    const { config, startSecret } = this;
    return {
      worker,
      config,
      logFormat: logFormatOn(process.stderr, config.log),
      startSecret,
      pauses: this.pauses.state,
      blocked: this.blocked.list(),
      throttleEvents: this.throttleHistory.recent(),
    };
  }

  callsFor(number: number, allocations: WorkerAllocations): Omit<ParentCalls, 'hello'> {
    const others = (): WorkerProcess[] => [...this.members].filter((w) => w.number !== number);
    const issuer = (id: { processId: number }): WorkerProcess[] =>
      others().filter((w) => w.number % WORKER_TAGS === originOf(id).worker);
    return {
      execute: this.execute,
      propose: (proposal) => {
        const result = this.election.rule(proposal);
        for (const worker of this.members) {
          if (result === proposal || worker.number === number)
            worker.channel.notify('follow', result);
        }
      },
      takeClientSlots: (slots) => allocations.takeClientSlots(slots),
      releaseClientSlots: (keys) => allocations.releaseClientSlots(keys),
      report: (account, claim, returned) => allocations.report(account, claim, returned),
      closeAccount: (account) => allocations.closeAccount(account),
      serverFull: (limit) => this.budget.refused(limit),
      backendOpened: (account, backend, trace) =>
        allocations.backendOpened(account, backend, trace),
      backendGone: (backend) => allocations.backendGone(backend),
      cancel: async (key) =>
        (await askEach(issuer(key), ({ channel }) => channel.call('cancel', key))).includes(true),
      signal: async (selection, action) => {
        const workers = 'processId' in selection ? issuer(selection) : others();
        return (
          await askEach(workers, ({ channel }) => channel.call('signal', selection, action))
        ).flat();
      },
      answerPeer: async (key) =>
        (await askEach(issuer(key), ({ channel }) => channel.call('answerPeer', key)))[0],
      throttle: (event) => {
        this.throttleHistory.add(event);
        for (const { channel } of others()) channel.notify('throttle', event);
      },
      shareLearned: async (learned) => {
        await askEach(others(), ({ channel }) => promptly(channel.call('adoptLearned', learned)));
      },
      learnedRoles: async () => {
        const lists = await askEach(others(), ({ channel }) =>
          promptly(channel.call('learnedRoles')),
        );
        return lists.flatMap((list) => list ?? []);
      },
      noteRoleChange: async (hostsId) => {
        await askEach(others(), ({ channel }) => promptly(channel.call('noteRoleChange', hostsId)));
      },
      noteDefinition: async (hostsId, dbname) => {
        await askEach(others(), ({ channel }) =>
          promptly(channel.call('noteDefinition', hostsId, dbname)),
        );
      },
      disconnectOutdated: (database, user) => {
        for (const { channel } of others()) channel.notify('disconnectOutdated', database, user);
      },
      startupValues: async (ring, key) => {
        const answers = await askEach(others(), ({ channel }) =>
          promptly(channel.call('startupValues', ring, key)),
        );
        return answers.flatMap((values) => values ?? []);
      },
      noteStandbys: (hostKey, synchronous) => void this.standbys.set(hostKey, synchronous),
      lendKeys: async (ring) => {
        const keys = await askEach(others(), ({ channel }) =>
          promptly(channel.call('lendKey', ring)),
        );
        return keys.filter((key) => key !== undefined);
      },
      vacate: async (hostsId, dbname) => {
        await askEach(others(), ({ channel }) => promptly(channel.call('vacate', hostsId, dbname)));
      },
    };
  }
}
