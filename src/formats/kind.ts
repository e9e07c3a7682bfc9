// This file guesses which format a text is in, so that the right parser can be chosen.

export type Kind =
  | 'tlog-proof'
  | 'sigsum-proof'
  | 'add-checkpoint'
  | 'sign-checkpoint'
  | 'sign-subtree'
  | 'checkpoint'
  | 'unsigned-checkpoint'
  | 'signature-lines'
  | 'note'
  | 'policy'
  | 'key';

/** Guesses the format from the text's shape. Only that format's parser can tell whether the text is valid. */
export function kindOf(text: string): Kind {
  const signed = /\n\n(?:—|-{1,3}|[‐-–−]) /.test(text);
  // Checkpoints are tested first, because an origin can be any line. No other format has a number as its
  // second line.
  if (/^[^\n]+\n[-+]?\d+\n/.test(text)) return signed ? 'checkpoint' : 'unsigned-checkpoint';
  if (text.startsWith('c2sp.org/tlog-proof')) return 'tlog-proof';
  if (text.startsWith('version=')) return 'sigsum-proof';
  if (text.startsWith('old ')) return signed ? 'add-checkpoint' : 'sign-checkpoint';
  if (text.startsWith('subtree ')) return 'sign-subtree';
  if (text.startsWith('— ')) return 'signature-lines';
  if (signed) return 'note';
  return /^[ \t]*(?:log|witness|group|quorum)[ \t]/m.test(text) ? 'policy' : 'key';
}
