// Lists every subcommand. Each is imported only when it runs, so that it does not load the others' dependencies.

import type { Command } from './command.ts';

export interface Entry {
  readonly summary: string;
  /** Absent if the entry only groups its subcommands. */
  readonly load?: () => Promise<{ default: Command }>;
  readonly subcommands?: Readonly<Record<string, Entry>>;
}

export const COMMANDS: Readonly<Record<string, Entry>> = {
  init: { summary: 'Make the config, keys and state', load: () => import('./init.ts') },
  vkey: { summary: 'Print the public keys', load: () => import('./vkey.ts') },
  serve: { summary: 'Run the witness', load: () => import('./serve.ts') },
  cosign: { summary: "Cosign a log's checkpoint", load: () => import('./cosign.ts') },
  'sign-checkpoint': { summary: "Sign an own log's checkpoint", load: () => import('./sign-checkpoint.ts') },
  'sign-subtree': {
    summary: 'Sign a subtree of a signed checkpoint',
    load: () => import('./sign-subtree.ts'),
  },
  evidence: { summary: 'Show the forks that logs have signed', load: () => import('./evidence.ts') },
  history: {
    summary: 'Show or check the journal of all that was signed and done',
    load: () => import('./history.ts'),
    subcommands: {
      check: {
        summary: 'Check the journal, or look up cosignatures in it',
        load: () => import('./history-check.ts'),
      },
    },
  },
  verify: { summary: 'Check a checkpoint or a proof against a policy', load: () => import('./verify.ts') },
  collect: { summary: "Gather cosignatures from a policy's witnesses", load: () => import('./collect.ts') },
  prove: { summary: 'Write a .tlog-proof', load: () => import('./prove.ts') },
  inspect: { summary: 'Explain a key or a file, without verifying it', load: () => import('./inspect.ts') },
  convert: { summary: "Change a key's or a tree head's form", load: () => import('./convert.ts') },
  logs: {
    summary: 'List, add, disable or enable logs',
    load: () => import('./logs.ts'),
    subcommands: {
      add: { summary: 'Add a log, which is served at once', load: () => import('./logs-add.ts') },
      disable: {
        summary: 'Stop cosigning a log',
        load: async () => ({ default: (await import('./logs-switch.ts')).disable }),
      },
      enable: {
        summary: 'Cosign a disabled log again',
        load: async () => ({ default: (await import('./logs-switch.ts')).enable }),
      },
    },
  },
  keys: {
    summary: 'List, add or retire our keys',
    load: () => import('./keys.ts'),
    subcommands: {
      add: { summary: 'Make one more key', load: () => import('./keys-add.ts') },
      retire: { summary: 'Take a key out of use', load: () => import('./keys-retire.ts') },
    },
  },
  doctor: { summary: 'Check the whole set-up', load: () => import('./doctor.ts') },
  mirror: {
    summary: "Check a mirror's storage",
    subcommands: {
      check: {
        summary: 'Check every entry and tile against the signed root',
        load: () => import('./mirror-check.ts'),
      },
    },
  },
  state: {
    summary: 'Back up, restore, recover or import the state',
    subcommands: {
      backup: { summary: 'Copy the state to a file', load: () => import('./state-backup.ts') },
      restore: {
        summary: 'Rebuild a lost or corrupt state from its ledger',
        load: () => import('./state-restore.ts'),
      },
      ledger: {
        summary: 'Give the state a ledger, another, or none',
        load: () => import('./state-ledger.ts'),
      },
      anchor: { summary: 'Move the anchor, or replace a lost one', load: () => import('./state-anchor.ts') },
      recover: {
        summary: 'Go on when the ledger cannot repair the state',
        load: () => import('./state-recover.ts'),
      },
      import: { summary: "Take over another witness's state", load: () => import('./state-import.ts') },
      release: {
        summary: 'End the hold on a log, at your own risk',
        load: () => import('./state-release.ts'),
      },
      'reset-clock': {
        summary: 'Go on after a clock that was ahead',
        load: () => import('./state-reset-clock.ts'),
      },
    },
  },
};
