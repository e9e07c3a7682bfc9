// Finds the known word that is closest to a misspelt one, for "Did you mean" hints.

/** Returns the known word with the smallest edit distance from `word`, unless that is over `limit`. */
export function nearest(word: string, known: readonly string[], limit = Infinity): string | undefined {
  const typed = word.toLowerCase().slice(0, 40);
  const from = (other: string): number => distance(typed, other.toLowerCase());
  return known.filter((other) => from(other) <= limit).sort((a, b) => from(a) - from(b))[0];
}

function distance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, j) => j);
  for (let i = 0; i < from.length; i++) {
    const above = row;
    row = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const replace = (above[j] ?? 0) + (from[i] === to[j] ? 0 : 1);
      row.push(Math.min(replace, (above[j + 1] ?? 0) + 1, (row[j] ?? 0) + 1));
    }
  }
  return row[to.length] ?? 0;
}
