// Where an anchor's records are kept, outside the state.

/**
 * A set of short texts. Tokens cannot change an object, and processes share them without a lock, so a record is
 * never replaced: the new one is added before the old one is removed.
 */
export interface AnchorPlace {
  /** For messages, such as `the file /etc/cosigner/anchor.db`. */
  readonly name: string;
  /** Rejects if the place cannot be reached: an empty list says that the anchor is lost. */
  list(): Promise<string[]>;
  /** Durable once it resolves. */
  add(record: string): Promise<void>;
  remove(record: string): Promise<void>;
}
