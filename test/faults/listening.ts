import { CHANNELS } from './ledger.js';
import { extended, inBlock, query, WHO } from './requests.js';
import type { Session } from './session.js';

/** A LISTEN or an UNLISTEN, whose effect is applied to `channels`. */
function someChange({ random }: Session, channels: Set<string>) {
  const channel = random.pick(CHANNELS);
  const sql = random.pick([
    ...Array<string>(4).fill(`LISTEN ${channel}`),
    ...Array<string>(2).fill(`UNLISTEN ${channel}`),
    'UNLISTEN *',
  ]);
  if (sql.startsWith('LISTEN')) channels.add(channel);
  else if (sql.endsWith('*')) channels.clear();
  else channels.delete(channel);
  return random.pick([query, extended])(sql);
}

/** Changes its channels, at once or in a block that may be rolled back. */
export async function changeChannels(session: Session) {
  const { connection, random } = session;
  const channels = new Set(connection.notifications.channels);
  if (!random.oneIn(3)) {
    const request = someChange(session, channels);
    return connection.notifications.change(channels, () => connection.ask(request));
  }
  if (!(await session.begin())) return;
  for (let left = random.between(1, 3); left > 0; left--) {
    if (!(await connection.ask(inBlock(someChange(session, channels))))) return;
  }
  if (random.oneIn(2)) await connection.ask(query('ROLLBACK'));
  else await connection.notifications.change(channels, () => session.commit());
}

/**
 * A transfer that names its notification, which PostgreSQL merges with the trigger's. The client
 * must hear it at once, so a listener that has gone deaf shows, though nothing else reaches it.
 */
export async function notifyItself(session: Session) {
  const { connection, random } = session;
  const { channels } = connection.notifications;
  if (channels.length === 0) return;
  const commits = session.open('notifying', random.pick(channels));
  const { id, channel } = commits;
  const post = `SELECT post(${id}, 'both'), ${WHO}`;
  const request = random.pick([
    query(`${post}, ''; NOTIFY ${channel}, '${id}'`, 'TDCCZ'),
    extended(`${post}, pg_notify('${channel}', '${id}')`, 'DCZ'),
  ]);
  if (await connection.ask({ ...request, rows: [session.row(id, '')], commits })) {
    connection.notifications.expectOwn(commits);
  }
}
