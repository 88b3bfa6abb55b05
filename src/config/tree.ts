/** Sections of keys, as in the file. */
export interface Tree {
  [key: string]: unknown;
}

export function valueAt(tree: unknown, key: readonly string[]): unknown {
  return key.reduce(
    (node, name) =>
      node instanceof Object && Object.hasOwn(node, name) ? (node as Tree)[name] : undefined,
    tree,
  );
}

/** Makes the sections on the way. */
export function setAt(tree: Tree, key: readonly string[], value: unknown): void {
  const [name = '', ...rest] = key;
  if (name === '__proto__') return;
  if (rest.length === 0) tree[name] = value;
  else setAt((valueAt(tree, [name]) ?? (tree[name] = {})) as Tree, rest, value);
}
