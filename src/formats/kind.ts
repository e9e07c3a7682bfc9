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

/** What a text sets out to be. Only its parser can tell whether it is. */
export function kindOf(text: string): Kind {
  const signed = /\n\n(?:—|-{1,3}|[‐-–−]) /.test(text);
  // An origin can be any line, but no other kind has a number for its second.
  if (/^[^\n]+\n[-+]?\d+\n/.test(text)) return signed ? 'checkpoint' : 'unsigned-checkpoint';
  if (text.startsWith('c2sp.org/tlog-proof')) return 'tlog-proof';
  if (text.startsWith('version=')) return 'sigsum-proof';
  if (text.startsWith('old ')) return signed ? 'add-checkpoint' : 'sign-checkpoint';
  if (text.startsWith('subtree ')) return 'sign-subtree';
  if (text.startsWith('— ')) return 'signature-lines';
  if (signed) return 'note';
  return /^[ \t]*(?:log|witness|group|quorum)[ \t]/m.test(text) ? 'policy' : 'key';
}
