import { inBlock, type Request } from './requests.js';
import type { Session } from './session.js';

const NOT_YET_DEFINED = '55000';
const RECALLS = ["currval('tickets')", 'lastval()'];

/** One client's use of the sequence that all share. It may never be told another's value. */
export class SequenceCheck {
  /** No value equals 'none'. It is unknown after a `nextval` that was cancelled. */
  private last: string | undefined = 'none';

  constructor(private readonly session: Session) {}

  /** Draws, recalls or both, in a block or in transactions of their own. */
  async use() {
    const { session } = this;
    const { connection, random } = session;
    const block = random.oneIn(2);
    const ask = (request: Request) => connection.ask(block ? inBlock(request) : request);
    if (block && !(await session.begin())) return;
    const draws = this.last === undefined || !random.oneIn(3);
    if (draws) {
      this.last = undefined;
      const onRow: Request['onRow'] = (row) => (this.last = row.at(-1)!);
      if (!(await ask({ ...session.select("nextval('tickets')"), onRow }))) return;
    }
    const remembered = session.inSessionMode ? this.last !== 'none' : draws;
    const recall = session.select(random.pick(RECALLS), this.last);
    const mayFailWith = remembered ? undefined : NOT_YET_DEFINED;
    if ((await ask({ ...recall, check: 'sequence', mayFailWith })) && block) await session.commit();
  }
}
