// Runs the guide, or a variant of it, as the current user. The system's folders move into a temporary one, and shell
// functions stand in for the commands that need root or a terminal.

import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { withConfigEdits } from './config-edits.js';
import { ROOT, runMarkdown } from './manual.js';
import { tempDir } from './temp.js';

export const PIN = 'pin-73915';

/** `systemctl` starts the unit's own command with only the unit's environment, on a port that is free. */
const SYSTEM = `\`\`\`sh
useradd() { :; }
apt-get() { :; }
install() { mkdir -p $(printf '%s\\n' "$@" | grep ^/); }
npm() { echo "$TMPDIR/packages"; }
systemd-ask-password() { echo ${PIN}; }
runuser() {
  shift 3
  [ "$1" != softhsm2-util ] || set -- "$@" --pin ${PIN} --so-pin so-pin
  [ "$2" != init ] || set -- "$@" --listen 7380
  HOME=/var/lib/cosigner env "$@"
}
setting() { cat /etc/systemd/system/cosigner.service{,.d/*} | sed -n "s|^$1=||p" | sed -E "s#/(etc|var)/#$TMPDIR&#"; }
systemctl() {
  case "$*" in
    'reload cosigner') MAINPID=$service sh -c "$(setting ExecReload)" ;;
    'enable --now cosigner')
      env -i PATH="$PATH" LD_LIBRARY_PATH="$LD_LIBRARY_PATH" HOME=/var/lib/cosigner $(setting Environment) \\
        COSIGNER_PIN_FILE=$(setting LoadCredential | cut -d: -f2) $(setting ExecStart) &
      service=$! ;;
  esac
}
\`\`\`
`;

/** Gives what `runMarkdown` does, and the `root` that stands for `/`. */
export async function runGuide(markdown, env = {}) {
  const root = tempDir();
  mkdirSync(join(root, 'packages'));
  symlinkSync(ROOT, join(root, 'packages/tlog-cosigner'));
  const page = (SYSTEM + withConfigEdits(markdown)).replace(/\/(etc|var\/lib|mnt)\//g, `${root}$&`);
  const options = { ports: [7380], env: { SOFTHSM2_CONF: undefined, TMPDIR: root, ...env } };
  return { ...(await runMarkdown(page, options)), root };
}
