import type { Keyword } from './keywords.js';
import { Kind } from './token.js';

/** Follows the structure of a PL/pgSQL block just far enough to tell where commands start. */
export class BlockStructure {
  /** Between DECLARE and BEGIN, where the first word is a variable's name. */
  declaring = false;
  private framingLeft = 0;

  /** Takes a token where a command could start, and says if it is only a part of the structure. */
  skips(kind: number, keyword: Keyword): boolean {
    if (this.framingLeft > 0) this.framingLeft--;
    // <<label>>
    else if (kind === Kind.Less) this.framingLeft = 4;
    // #variable_conflict use_column
    else if (kind === Kind.Hash) this.framingLeft = 2;
    else if (keyword === 'declare' || keyword === 'begin') this.declaring = keyword === 'declare';
    else return !this.declaring && (keyword === 'else' || keyword === 'loop');
    return true;
  }
}

/** Whether this keyword, outside parentheses, ends the heading that `command` started. */
export function endsHeading(command: Keyword, keyword: Keyword): boolean {
  if (keyword === 'loop') return command === 'for' || command === 'foreach' || command === 'while';
  return keyword === 'then' && CONDITIONS.includes(command);
}

const CONDITIONS: readonly Keyword[] = ['if', 'elsif', 'elseif', 'case', 'when', 'exception'];

/** Whether an EXECUTE behind `previous`, in the middle of `command`, runs dynamic SQL. */
export function introducesDynamicQuery(command: Keyword, previous: Keyword): boolean {
  return (command === 'for' && previous === 'in') || (command === 'open' && previous === 'for');
}
