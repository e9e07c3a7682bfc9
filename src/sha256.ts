// This file gives SHA-256 for Merkle hashes, key IDs and fingerprints.

export { sha256 } from '#platform';
