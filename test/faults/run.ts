import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { FUZZ_SEED } from '../support/index.js';
import { CLIENT_FAULTS } from './client-faults.js';
import { Random } from './random.js';
import type { Fault, Heal } from './fault.js';
import type { Check } from './findings.js';
import { HOST_FAULTS } from './host-faults.js';
import { LIMIT_FAULTS } from './limit-faults.js';
import { LINK_FAULTS } from './link-faults.js';
import { MEMORY_FAULTS } from './memory-faults.js';
import { PROXY_FAULTS } from './proxy-faults.js';
import { serviceResumes, timeRecovery } from './recovery.js';
import { checkCapacity, checkRest } from './rest.js';
import { SERVER_FAULTS } from './server-faults.js';
import { Load } from './load.js';
import { SESSION_USER, type Testbed, USERS } from './testbed.js';

const FAULTS = [
  ...CLIENT_FAULTS,
  ...PROXY_FAULTS,
  ...LINK_FAULTS,
  ...SERVER_FAULTS,
  ...MEMORY_FAULTS,
  ...HOST_FAULTS,
  ...LIMIT_FAULTS,
];
/** So that a fault meets warm pools and clients in full swing. */
const TRANSFERS_BETWEEN_ROUNDS = 60;
const OCCASIONAL_CHECKS: Check[] = [
  'pin',
  'sequence',
  'session',
  'stray-notification',
  'lost-notification',
];

export interface RunOptions {
  /** Matches the names of the faults to use. The default is all that suit the variant. */
  readonly faults?: RegExp;
  /** The longest that a client rests between two pieces of work. */
  readonly pauseMs?: number;
}

/** A load, faults chosen by FUZZ_SEED, and then the checks. */
export class Run {
  readonly recoveriesMs: number[] = [];
  readonly struck = new Map<string, number>();
  private readonly faults: readonly Fault[];
  private readonly random: Random;
  private readonly load: Load;
  private rounds = 0;

  private constructor(
    readonly testbed: Testbed,
    { faults = /./, pauseMs = 10 }: RunOptions,
  ) {
    const { tls, workers, multiplexing, failover } = testbed.options;
    const suits = (fault: Fault) => fault.suits?.(testbed.options) ?? true;
    this.faults = FAULTS.filter((fault) => faults.test(fault.name) && suits(fault));
    this.random = new Random([FUZZ_SEED, tls, workers, multiplexing, failover].join());
    this.load = new Load(testbed, this.random.fork('load'), pauseMs);
  }

  static async start(testbed: Testbed, options: RunOptions = {}) {
    const run = new Run(testbed, options);
    await serviceResumes(testbed, run.random.fork('start'));
    return run;
  }

  /** Each fault leads one round, and up to two others join it. By default, a finding ends the lap. */
  async lap(goOn = () => !this.testbed.findings.any) {
    const { random, faults, testbed } = this;
    const harmless = faults.filter(({ kind }) => kind === 'harmless');
    if (!testbed.disrupted) await this.round(harmless);
    for (const leader of random.shuffle(faults)) {
      if (!goOn()) return;
      const round = [leader];
      for (const other of random.shuffle(faults).slice(0, random.between(0, 2))) {
        if (round.every((fault) => combine(fault, other) && combine(other, fault)))
          round.push(other);
      }
      await this.round(round);
    }
  }

  stop() {
    return this.load.stop();
  }

  /** Stops the load, and returns the broken promises. */
  async finish() {
    const { testbed } = this;
    const { findings } = testbed;
    await this.load.stop();
    findings.during = 'the checks at the end';
    await checkRest(testbed);
    if (!findings.any) await checkCapacity(testbed, this.random.fork('capacity'));
    testbed.readBackends();
    await testbed.ledger.audit(testbed.primary, findings);
    return structuredClone(findings.byCheck);
  }

  /** Passes only if the load met the faults, and the variant was really in use. */
  async expectSound() {
    const found = await this.finish();
    expect(found, `FUZZ_SEED=${FUZZ_SEED} ${JSON.stringify(found)}`).toEqual({});
    const { ledger, findings, hosts, options, proxy } = this.testbed;
    for (const [fate, count] of Object.entries(ledger.totals)) {
      expect(count, `${fate} transfers`).toBeGreaterThan(0);
    }
    expect([...findings.passed]).toEqual(expect.arrayContaining(OCCASIONAL_CHECKS));
    expect(this.struck.size).toBe(this.faults.length);
    expect(Math.max(...hosts.map(({ peak }) => peak))).toBe(this.testbed.serversInAll);
    const multiplexed = await proxy.metric('scrampool_multiplexed_queries_total');
    expect(multiplexed > 0, 'reads shared a server').toBe(options.multiplexing !== false);
  }

  private async round(chosen: readonly Fault[]) {
    const { testbed, load } = this;
    const random = this.random.fork(++this.rounds);
    const faults = chosen.toSorted((one, other) => +isOutage(one) - +isOutage(other));
    const contextOf = ({ name }: Fault) => ({ testbed, load, random: random.fork(name) });
    testbed.findings.during = `round ${this.rounds}: ${faults.map(({ name }) => name).join('; ')}`;
    for (const fault of faults) await fault.prepare?.(contextOf(fault));
    const enough = testbed.ledger.size + TRANSFERS_BETWEEN_ROUNDS;
    await testbed.expect(
      'the load to pick up',
      () => testbed.findings.byCheck.crash || testbed.ledger.size >= enough,
    );
    const heals: (Heal | void)[] = [];
    for (const fault of faults) {
      testbed.disrupted ||= fault.kind !== 'harmless';
      this.struck.set(fault.name, (this.struck.get(fault.name) ?? 0) + 1);
      heals.push(await fault.strike(contextOf(fault)));
      await sleep(random.between(0, 100));
    }
    await sleep(random.between(200, 800));
    const restart = faults.some(isOutage) ? heals.pop() : undefined;
    await Promise.all(heals.map((heal) => heal?.()));
    testbed.onLink = () => {};
    await restart?.();
    if (restart) this.recoveriesMs.push(await timeRecovery(testbed, random));
    await serviceResumes(testbed, random, restart ? [SESSION_USER] : USERS);
    for (const fault of faults) fault.afterRecovery?.(contextOf(fault));
  }
}

function isOutage({ kind }: Fault) {
  return kind === 'outage';
}

function combine(one: Fault, other: Fault) {
  if (one === other || one.combinesWith === 'none') return false;
  return !isOutage(other) || (!isOutage(one) && one.combinesWith !== 'no outage');
}
