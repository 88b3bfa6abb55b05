import type { Server } from '../support/index.js';
import type { Check, Findings } from './findings.js';

export const DATABASE = 'bank';
/** Each transfer is announced on one of these, which its number tells. */
export const CHANNELS = ['branch0', 'branch1', 'branch2', 'branch3'];

/** No key is unique, so that a statement which is sent twice is stored twice. */
export const SCHEMA = `
  CREATE TABLE entries (
    transfer int,
    side text,
    role text DEFAULT current_user,
    tenant text DEFAULT coalesce(current_setting('app.tenant', true), '')
  );
  GRANT ALL ON entries TO PUBLIC;
  CREATE FUNCTION post(id int, sides text) RETURNS int LANGUAGE sql AS $$
    INSERT INTO entries SELECT id, side FROM unnest('{debit,credit}'::text[]) side
    WHERE sides IN (side, 'both');
    SELECT id
  $$;
  CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    PERFORM pg_notify('branch' || NEW.transfer % ${CHANNELS.length}, NEW.transfer::text);
    RAISE NOTICE 'posted %', NEW.transfer;
    RETURN NULL;
  END $$;
  CREATE TRIGGER announce AFTER INSERT ON entries
    FOR EACH ROW WHEN (NEW.side = 'debit') EXECUTE PROCEDURE announce();
  CREATE FUNCTION enter(tenant text) RETURNS text LANGUAGE sql AS $$
    SELECT set_config('app.tenant', tenant, false)
  $$;
  CREATE TABLE badges (tenant text);
  CREATE FUNCTION admit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    EXECUTE format('SELECT %s(%L)', TG_ARGV[0], NEW.tenant);
    RETURN NULL;
  END $$;
  CREATE TRIGGER admit BEFORE INSERT ON badges FOR EACH ROW EXECUTE PROCEDURE admit('enter');
  GRANT ALL ON badges TO PUBLIC;
  CREATE TABLE rates AS SELECT 1 AS rate;
  CREATE SEQUENCE tickets;
  CREATE VIEW holdings AS SELECT concat_ws(' ',
    (SELECT string_agg('cursor', ' ') FROM pg_cursors WHERE is_holdable),
    (SELECT string_agg('lock', ' ') FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    (SELECT 'table' WHERE to_regclass('pg_temp.drawer') IS NOT NULL));
  GRANT ALL ON rates, tickets, holdings TO PUBLIC`;

/** What its client knows. It is `unasked` until the last byte of what commits it has been sent. */
export type Fate = 'unasked' | 'unanswered' | 'acknowledged' | 'failed';

export interface Transfer {
  readonly id: number;
  readonly role: string;
  readonly tenant: string;
  /** How it was sent. */
  readonly style: string;
  readonly channel: string;
  fate: Fate;
  /** By `performance.now()`, and Infinity until then. */
  askedAt: number;
  acknowledgedAt: number;
  /** Some client has had its notification. */
  announced: boolean;
}

const RULES: Record<Fate, { check: Check; allowed: readonly number[] }> = {
  acknowledged: { check: 'exactly-once', allowed: [1] },
  unanswered: { check: 'at-most-once', allowed: [0, 1] },
  unasked: { check: 'never-asked', allowed: [0] },
  failed: { check: 'never-asked', allowed: [0] },
};

/** What the clients asked for and were told, kept outside the database. */
export class Ledger {
  /** In the order of their acknowledgements. */
  readonly acknowledged: Transfer[] = [];
  private readonly transfers: Transfer[] = [];

  open(details: Pick<Transfer, 'role' | 'tenant' | 'style' | 'channel'>) {
    const transfer: Transfer = {
      id: this.size * CHANNELS.length + CHANNELS.indexOf(details.channel),
      ...details,
      fate: 'unasked',
      askedAt: Infinity,
      acknowledgedAt: Infinity,
      announced: false,
    };
    this.transfers.push(transfer);
    return transfer;
  }

  find(id: number) {
    const transfer = this.transfers[Math.floor(id / CHANNELS.length)];
    return transfer?.id === id ? transfer : undefined;
  }

  ask(transfer: Transfer) {
    transfer.fate = 'unanswered';
    transfer.askedAt = performance.now();
  }

  acknowledge(transfer: Transfer) {
    transfer.fate = 'acknowledged';
    transfer.acknowledgedAt = performance.now();
    this.acknowledged.push(transfer);
  }

  get size() {
    return this.transfers.length;
  }

  get totals() {
    const totals = { acknowledged: 0, unanswered: 0, unasked: 0, failed: 0 };
    for (const { fate } of this.transfers) totals[fate]++;
    return totals;
  }

  /** Compares it with what a direct connection finds. Under load, what moves meanwhile is left out. */
  async audit(server: Server, findings: Findings) {
    const before = this.transfers.map(({ fate, announced }) => ({ fate, announced }));
    const rows = await server.sql(
      `SELECT transfer,
              count(*) FILTER (WHERE side = 'debit')::int AS debits,
              count(*) FILTER (WHERE side = 'credit')::int AS credits,
              string_agg(DISTINCT role || '/' || tenant, ' and ') AS owner
       FROM entries GROUP BY transfer`,
      [],
      DATABASE,
    );
    const stored = new Map(rows.map((row) => [row.transfer, row]));
    for (const [at, { id, role, tenant, style, fate }] of this.transfers.entries()) {
      const { debits = 0, credits = 0, owner } = stored.get(id) ?? {};
      stored.delete(id);
      if (before[at]?.fate !== fate) continue;
      const name = `the ${fate} transfer ${id} (${style})`;
      const copies = Math.max(debits, credits);
      const { check, allowed } = RULES[fate];
      if (!allowed.includes(copies)) findings.add(check, `${name} is stored ${copies} times`);
      if (debits !== credits) {
        findings.add('atomic', `${name} has ${debits} debits and ${credits} credits`);
      }
      if (before[at].announced && copies === 0) {
        findings.add('stray-notification', `${name} was announced and is not stored`);
      }
      if (owner && owner !== `${role}/${tenant}`) {
        findings.add('setting', `${name} of ${role}/${tenant} is stored under ${owner}`);
      }
    }
    for (const id of stored.keys()) findings.add('never-asked', `nobody made transfer ${id}`);
  }
}
