/**
 * A place for the relay's own state, which lives as long as a pool or one generation of a partition.
 * The pools cannot name that state's type, because the relay is a layer above them.
 */
export class Scope {
  private value: object | undefined = undefined;

  /** The scope's instance of the class, made on first use. A scope holds one class only. */
  state<State extends object>(kind: new () => State): State {
    const value = (this.value ??= new kind());
    if (value instanceof kind) return value;
    throw new TypeError(`the scope holds no ${kind.name}`);
  }
}
