// The helper that runs pages must not pass by running nothing.

import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { codeBlocks, PAGES, readPage, ROOT, runMarkdown } from '../support/manual.js';

const block = (language, code) => `\`\`\`${language}\n${code}\n\`\`\`\n\n`;

test('runs the sh blocks in order in one shell, but for those that are marked', async () => {
  const { stdout, ports } = await runMarkdown(
    block('sh', 'word=first') +
      block('text', 'echo text') +
      `<!-- not run: it fails -->\n\n${block('sh', 'false')}` +
      `<!-- another comment -->\n${block('sh', 'echo $word :7380 :73801')}` +
      '1. In a list:\n\n   ```sh\n   cat <<END\n   last\n   END\n   ```\n',
    { ports: [7380] },
  );
  expect(ports[7380]).not.toBe(7380);
  expect(stdout).toBe(`first :${ports[7380]} :73801\nlast\n`);
});

test('fails at the first failing command, with its line, and on a page without shell', async () => {
  await expect(runMarkdown(`Text.\n\n${block('sh', 'true\nfalse\ntrue')}`)).rejects.toThrow('line 5: false');
  await expect(runMarkdown(block('text', 'true'))).rejects.toThrow('no shell');
});

test('ends a background server with the test', async () => {
  const answers = () =>
    fetch(`http://127.0.0.1:${ports[7380]}/`).then(
      () => true,
      () => false,
    );
  // These hooks run last to first.
  onTestFinished(async () => {
    while (await answers());
  });
  const server = `node -e 'http.createServer((_, reply) => reply.end()).listen(7380, "127.0.0.1"); setTimeout(process.exit, 3e5)' &`;
  const { ports } = await runMarkdown(block('sh', server), { ports: [7380] });
  await expect.poll(answers, { timeout: 60_000 }).toBe(true);
});

test.each(PAGES)('%s has no block that escapes the tests, and its links lead to files', (page) => {
  const text = readPage(page);
  const blocks = codeBlocks(text);
  expect(blocks.length * 2).toBe(text.split('```').length - 1);
  expect(blocks.filter(({ language }) => /^(typescript|js|javascript|bash|shell)$/.test(language))).toEqual(
    [],
  );
  const links = [...text.matchAll(/\]\(([^):#]+)[)#]/g)].map(([, path]) => path);
  expect(links.filter((path) => !existsSync(join(ROOT, dirname(page), path)))).toEqual([]);
});

test.each(PAGES)('the links of %s lead to headings that exist', (page) => {
  const fragment = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-');
  const headings = (path) => (readPage(path).match(/(?<=^#+ ).*/gm) ?? []).map(fragment);
  const broken = [...readPage(page).matchAll(/\]\(([^):#]*)#([^)]+)\)/g)].filter(
    ([, path, name]) => !headings(path ? join(dirname(page), path) : page).includes(name),
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});
