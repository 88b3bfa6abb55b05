declare module 'pgpass' {
  /** Looks a password up in `~/.pgpass` or `PGPASSFILE`. */
  export default function pgpass(
    connection: { host: string; port: number; database: string; user: string },
    done: (password: string | undefined) => void,
  ): void;
}
