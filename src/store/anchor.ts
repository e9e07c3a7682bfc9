// Defines the interface of a place, outside the state, that keeps an anchor's records.

/**
 * A set of short texts. Tokens cannot change an object, and processes share them without a lock, so a record is
 * never replaced: the new one is added before the old one is removed.
 */
export interface AnchorPlace {
  /** Names the place in messages, such as `the file /etc/cosigner/anchor.db`. */
  readonly name: string;
  /** Rejects if the place cannot be reached, because an empty list would mean that the anchor is lost. */
  list(): Promise<string[]>;
  /** The record is durable once this resolves. */
  add(record: string): Promise<void>;
  remove(record: string): Promise<void>;
}
