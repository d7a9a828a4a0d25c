/** Kept in SQLite's `user_version`. A change to the tables below raises it, and brings a migration. */
export const FORMAT_VERSION = 1;

/** "bpbl", kept in SQLite's `application_id`. */
export const APPLICATION_ID = 0x6270626c;

export const SCHEMA = `
  CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;

  -- Times are on the node's own clock. A payload is either inline or the chunks of a body.
  CREATE TABLE bundles (
    id INTEGER PRIMARY KEY,
    queue TEXT NOT NULL,
    priority INTEGER NOT NULL,
    destination TEXT NOT NULL,
    origin TEXT,
    size INTEGER NOT NULL,
    arrived INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    seen BLOB,
    body INTEGER,
    ranges TEXT NOT NULL,
    head BLOB NOT NULL,
    inline BLOB
  );
  CREATE INDEX bundles_by_queue ON bundles (queue, priority, id);
  CREATE INDEX bundles_by_expiry ON bundles (expires);

  CREATE TABLE chunks (body INTEGER NOT NULL, offset INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (body, offset));

  -- Bodies still being written, which are cleared after a crash.
  CREATE TABLE spools (body INTEGER PRIMARY KEY);

  -- How much of a bundle's payload each carrier has been given.
  CREATE TABLE copies (bundle INTEGER, peer TEXT, length INTEGER NOT NULL, PRIMARY KEY (bundle, peer)) WITHOUT ROWID;

  CREATE TABLE seen (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, born INTEGER NOT NULL, expires INTEGER NOT NULL);
  CREATE INDEX seen_by_expiry ON seen (expires);
`;
