// Long work reports here how far it has got. A command shows that on a terminal, and otherwise nobody listens.

import { channel, subscribe } from 'node:diagnostics_channel';

export interface Progress {
  /** What is being done, such as "Copying trees". */
  readonly doing: string;
  readonly done: number;
  readonly total: number;
}

const reports = channel('tlog-cosigner:progress');

export function reportProgress(doing: string, done: number, total: number): void {
  reports.publish({ doing, done, total });
}

export function onProgress(listener: (progress: Progress) => void): void {
  subscribe(reports.name, (message) => listener(message as Progress));
}
