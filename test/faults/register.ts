// The register check, for `target: split`. Each writer counts up in a row of its own, by its own way to the
// primary. A read must show, for each row, at least what had been acknowledged when the read was sent.

import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { type Address, connect, FUZZ_SEED, startProxy, waitFor } from '../support/index.js';
import { labelOf, startReplication, whilePaused } from '../support/replication.js';
import { Findings } from './findings.js';
import { Random } from './random.js';
import { Shim, type Tamper } from './shim.js';

const WRITERS = [
  { direct: false, synchronous: 'on', pauseMs: 20 },
  { direct: true, synchronous: 'on', pauseMs: 40 },
  // A standby gets these commits late, so they are rare enough to leave it some reads.
  { direct: true, synchronous: 'off', pauseMs: 400 },
];
const SCHEMA = `CREATE TABLE register AS
  SELECT id, 0 AS value FROM generate_series(0, ${WRITERS.length - 1}) AS id`;
const READ = 'SELECT value FROM register ORDER BY id';
const READERS = 6;
/** Enough for a fault to meet reads in every phase. */
const READS_PER_STEP = 300;

export class RegisterRun {
  readonly findings = new Findings();
  private readonly acknowledged = WRITERS.map(() => 0);
  private readonly random = new Random(`${FUZZ_SEED},register`);
  private reads = 0;
  private running = false;
  /** A fault may cost a transaction on a standby its connection, though never a lone read. */
  private transactionsAtRisk = false;

  private constructor(
    readonly replication: Awaited<ReturnType<typeof startReplication>>,
    readonly proxy: Awaited<ReturnType<typeof startProxy>>,
    private readonly shims: readonly Shim[],
  ) {}

  static async build(workers: number) {
    const replication = await startReplication(2, SCHEMA);
    const { primary, standbys } = replication;
    const shims = [primary, ...standbys].map(() => new Shim());
    const addresses = await Promise.all(
      [primary, ...standbys].map((to, at) => shims[at]!.start(to)),
    );
    const entry = { hosts: addresses.map(labelOf), target: 'split', tls: { mode: 'disable' } };
    const config = {
      workers,
      pool: { size: 2 },
      databases: { '*': { ...entry, max_replay_wait: '50ms' } },
    };
    return new RegisterRun(replication, await startProxy(config, { server: primary }), shims);
  }

  /** Changes what passes between the proxy and every host. */
  plant(tamper: Tamper | undefined) {
    this.findings.clear();
    for (const shim of this.shims) {
      shim.tamper = tamper;
      shim.cut();
    }
  }

  /** Runs the load, and each of the faults in turn. */
  async play(names: readonly (keyof RegisterRun['faults'])[]) {
    this.running = true;
    const clients = Promise.all([
      ...WRITERS.map((_, id) => this.write(id)),
      ...Array.from({ length: READERS }, (_, id) => this.read(this.random.fork(id))),
    ]);
    clients.catch((error: Error) => this.findings.add('bystander', error.message));
    for (const name of names) {
      this.findings.during = name;
      await this.untilStandbysRead();
      await this.faults[name]();
    }
    await this.untilStandbysRead();
    this.running = false;
    await clients.catch(() => {});
    return this.findings.byCheck;
  }

  readonly faults = {
    'one standby pauses': () => whilePaused(this.replication.standbys.slice(1), () => this.step()),
    'all standbys pause': () => whilePaused(this.replication.standbys, () => this.step()),
    "a standby's links are cut": () =>
      this.risking(async () => {
        for (const shim of this.shims.slice(1)) {
          shim.cut();
          await this.step();
        }
      }),
    'a standby crashes': () =>
      this.risking(async () => {
        const standby = this.random.pick(this.replication.standbys);
        await standby.crash();
        await this.step();
        await standby.start();
      }),
    'a standby is promoted beside the primary': () =>
      this.risking(async () => {
        await this.replication.standbys.pop()!.promote();
        await this.step();
      }),
    'nothing happens': () => this.step(),
  };

  private async risking(fault: () => Promise<void>) {
    this.transactionsAtRisk = true;
    await fault();
    await this.step();
    this.transactionsAtRisk = false;
  }

  /** Waits for more reads, and for more writes of every kind. */
  private async step() {
    const [reads, written] = [this.reads, [...this.acknowledged]];
    const hasMoved = () =>
      this.reads >= reads + READS_PER_STEP &&
      this.acknowledged.every((value, id) => value > written[id]! + 1);
    await waitFor(() => this.findings.any || hasMoved());
  }

  private async untilStandbysRead() {
    const count = () => this.proxy.metric('scrampool_split_reads_total', { role: 'standby' });
    const before = await count();
    await waitFor(async () => this.findings.any || (await count()) >= before + READERS);
  }

  private async write(id: number) {
    const { direct, synchronous, pauseMs } = WRITERS[id]!;
    const client = await this.connect(direct ? this.replication.primary : this.proxy);
    await client.query(`SET synchronous_commit = ${synchronous}`);
    while (this.running) {
      const sql = `UPDATE register SET value = value + 1 WHERE id = ${id} RETURNING value`;
      this.acknowledged[id] = (await client.query(sql)).rows[0].value;
      await sleep(pauseMs);
    }
    await client.end();
  }

  private async read(random: Random) {
    let client = await this.connect(this.proxy);
    while (this.running) {
      await sleep(random.between(0, 4));
      if (!random.oneIn(5)) {
        const ways = [
          { text: READ },
          { text: `${READ} LIMIT $1`, values: [9] },
          { text: READ, name: 'read' },
        ];
        await this.check(client, random.pick(ways));
        continue;
      }
      try {
        await client.query('BEGIN READ ONLY');
        await this.check(client, { text: READ });
        await this.check(client, { text: READ, name: 'read' });
        await client.query('COMMIT');
      } catch (error) {
        if (!this.transactionsAtRisk) throw error;
        client.connection.stream.destroy();
        client = await this.connect(this.proxy);
      }
    }
    await client.end();
  }

  private async check(client: pg.Client, query: pg.QueryConfig) {
    const least = [...this.acknowledged];
    const values = (await client.query(query)).rows.map(({ value }) => value);
    this.reads++;
    if (least.every((value, id) => values[id] >= value)) return this.findings.pass('register');
    this.findings.add('register', `a read showed ${values} after ${least} had been acknowledged`);
  }

  private connect(to: Address) {
    return connect(to, this.replication.login);
  }
}
