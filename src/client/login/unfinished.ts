/**
 * Connections that have not logged in, by the network that they came from. When there are too many,
 * the network with the most gives up its oldest, so that silent connections cannot keep others out.
 */
export class Unfinished<T> implements Iterable<T> {
  private readonly networks = new Map<T, string>();
  private readonly groups = new Map<string, Set<T>>();
  /** The largest group, as of each group's last addition. */
  private busiest = new Set<T>();

  constructor(private readonly limit: number) {}

  get size(): number {
    return this.networks.size;
  }

  [Symbol.iterator](): Iterator<T> {
    return this.networks.keys();
  }

  /** Adds or moves the item. Returns one that had to go, if any. */
  set(item: T, network: string): T | undefined {
    this.delete(item);
    let group = this.groups.get(network);
    if (!group) this.groups.set(network, (group = new Set()));
    if (group.size > this.busiest.size) this.busiest = group;
    let evicted: T | undefined;
    if (this.size >= this.limit) [evicted] = this.busiest.size > 1 ? this.busiest : this;
    group.add(item);
    this.networks.set(item, network);
    if (evicted !== undefined) this.delete(evicted);
    return evicted;
  }

  delete(item: T): void {
    const network = this.networks.get(item);
    if (network === undefined) return;
    this.networks.delete(item);
    const group = this.groups.get(network)!;
    group.delete(item);
    if (group.size === 0) this.groups.delete(network);
  }
}
