// This file formats times for people to read, and parses the durations that they write.

import { malformed } from '../errors.ts';
import { quote } from './text.ts';

/** A time in seconds as ISO 8601, or as a number where no date can hold it. */
export function formatTime(seconds: bigint | number): string {
  const date = new Date(Number(seconds) * 1000);
  return Number.isNaN(date.getTime()) ? `${seconds} s after 1970` : date.toISOString().replace('.000Z', 'Z');
}

const UNITS: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };

/** Parses a duration such as `90s`, `15m`, `2h` or `7d` into seconds. */
export function parseDuration(text: string): number {
  const [, count, unit = ''] = /^(\d{1,9}(?:\.\d{1,3})?)([smhd])$/.exec(text) ?? [];
  const seconds = Number(count) * (UNITS[unit] ?? NaN);
  if (!(seconds > 0)) throw malformed(`write a time such as 90s, 15m, 2h or 7d, not ${quote(text)}`);
  return seconds;
}
