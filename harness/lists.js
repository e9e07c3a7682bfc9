/** One entry of a logs/v0 list. */
export const listEntry = ({ vkey, origin }, qpd = 86400) =>
  `vkey ${vkey}\n${origin === undefined ? '' : `origin ${origin}\n`}qpd ${qpd}\ncontact nobody\n\n`;

/** A list of logs, or of entries as text. */
export const listOf = (logs) =>
  `logs/v0\n\n${logs.map((log) => (typeof log === 'string' ? log : listEntry(log))).join('')}`;
