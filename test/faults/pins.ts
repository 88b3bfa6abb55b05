import { newNumber, query, type Request, WHO } from './requests.js';
import type { Session } from './session.js';

/** Session state that cannot travel. All clients use the same names, so a leftover is in the way. */
interface Pin {
  /** As the view `holdings` lists it. */
  readonly name: string;
  readonly take: Request;
  readonly use?: Request;
  readonly release: () => Request;
}

function lock(session: Session): Pin {
  const key = newNumber();
  return {
    name: 'lock',
    take: session.select(`pg_advisory_lock(${key})`, ''),
    release: () => session.select(`pg_advisory_unlock(${key})`, 't'),
  };
}

function table(session: Session): Pin {
  const number = newNumber();
  return {
    name: 'table',
    take: query(`CREATE TEMP TABLE drawer (number, role, tenant) AS SELECT ${number}, ${WHO}`),
    use: { ...query('TABLE drawer', 'TDCZ'), rows: [session.row(number)] },
    release: () => query('DROP TABLE drawer'),
  };
}

function cursor(session: Session): Pin {
  const number = newNumber();
  return {
    name: 'cursor',
    take: query(`DECLARE till CURSOR WITH HOLD FOR SELECT ${number}, ${WHO}`),
    use: { ...query('FETCH till', 'TDCZ'), rows: [session.row(number)] },
    release: () => query('CLOSE till'),
  };
}

/** Its session must hold these and nothing else. */
export function inspect(session: Session, pins: readonly Pin[] = []) {
  const names = pins.map(({ name }) => name).sort();
  return session.connection.ask({
    ...session.select('(TABLE holdings)', names.join(' ')),
    check: 'pin',
  });
}

/** Takes one pin or two, works, and gives them up one by one, or leaves with them. */
export async function holdPins(session: Session) {
  const { connection, random } = session;
  const kinds = random.shuffle([lock, table, cursor]).slice(0, random.between(1, 2));
  const pins = kinds.map((kind) => kind(session));
  const ask = (request: Request) => connection.ask({ ...request, check: 'pin' });
  // After a cancel it may or may not hold a lock, so it leaves that to the proxy.
  for (const { take } of pins) if (!(await ask(take))) return connection.terminate();
  await session.transact();
  if (random.oneIn(8)) return random.oneIn(2) ? connection.terminate() : connection.drop();
  for (; pins.length > 0; pins.shift()) {
    const { use, release } = pins[0]!;
    const released =
      (await inspect(session, pins)) && (!use || (await ask(use))) && (await ask(release()));
    if (!released) return connection.terminate();
  }
}
