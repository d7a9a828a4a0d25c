import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import type BetterSqlite from 'better-sqlite3';
import { asBuffer } from '../base/bytes.js';
import { codeOf, StoreError } from '../base/errors.js';

/* better-sqlite3, or where it has not been built for this Node.js, the SQLite that comes with 22.13 and later. */

const load = createRequire(import.meta.url);

export interface Statement {
  get(...values: unknown[]): unknown;
  all(...values: unknown[]): unknown[];
  run(...values: unknown[]): unknown;
}

export interface Sqlite {
  exec(sql: string): unknown;
  prepare(sql: string): Statement;
  close(): unknown;
}

/** SQLite's name for a failure, for those that callers tell apart. */
export function sqliteCodeOf(error: unknown): string {
  const { errcode = 0 } = error as { errcode?: number };
  return (
    { 5: 'SQLITE_BUSY', 11: 'SQLITE_CORRUPT', 13: 'SQLITE_FULL', 26: 'SQLITE_NOTADB' }[errcode & 0xff] ??
    codeOf(error) ??
    ''
  );
}

function withBuffers(row: unknown): unknown {
  const fields = row as Record<string, unknown> | undefined;
  for (const name in fields) if (fields[name] instanceof Uint8Array) fields[name] = asBuffer(fields[name]);
  return row;
}

function builtIn(path: string): Sqlite {
  let db: Sqlite;
  try {
    db = new (load('node:sqlite').DatabaseSync)(path);
  } catch (error) {
    if (codeOf(error) !== 'ERR_UNKNOWN_BUILTIN_MODULE') throw error;
    const folder = dirname(load.resolve('better-sqlite3/package.json'));
    throw new StoreError(
      'NO_SQLITE',
      `SQLite has not been built for this Node.js; run: npm run install --prefix ${folder}`,
    );
  }
  return {
    exec: (sql) => db.exec(sql),
    close: () => db.close(),
    prepare(sql) {
      const statement = db.prepare(sql);
      // It binds an empty buffer with no memory behind it as NULL.
      const bound = (values: unknown[]): unknown[] =>
        values.map((value) => (Buffer.isBuffer(value) && value.length === 0 ? Buffer.alloc(1).subarray(1) : value));
      return {
        get: (...values) => withBuffers(statement.get(...values)),
        all: (...values) => statement.all(...values).map(withBuffers),
        run: (...values) => statement.run(...bound(values)),
      };
    },
  };
}

export function openSqlite(path: string): Sqlite {
  try {
    return new (load('better-sqlite3') as typeof BetterSqlite)(path, { timeout: 0 });
  } catch (error) {
    if (codeOf(error) !== 'ERR_DLOPEN_FAILED' && !/bindings file/.test(String(error))) throw error;
    return builtIn(path);
  }
}
