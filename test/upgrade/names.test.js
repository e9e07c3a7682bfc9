// Every name that an earlier release gave its users still exists.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { entry, expectExit, initialized, kindOf, LOG, NAME, NEW, OLD, OTHER, OWN, Site } from './site.js';

const readJson = ({ root }, name) => JSON.parse(readFileSync(join(root, name), 'utf8'));

/** The `sample` shows that the names were read at all. */
async function expectKept(namesOf, sample) {
  const [now, ...releases] = await Promise.all([NEW, OLD[1], OLD[2]].map(namesOf));
  for (const before of releases) {
    expect(before).toEqual(expect.arrayContaining(sample));
    expect(before.filter((name) => !now.includes(name))).toEqual([]);
  }
}

test('Every entry point, export and exported type still exists.', () =>
  expectKept(
    async (build) => {
      const { exports, bin } = readJson(build, 'package.json');
      const names = [...Object.keys(exports), ...Object.keys(bin)];
      for (const [specifier, file] of Object.entries(exports).filter(([, file]) => file.endsWith('.js'))) {
        const path = join(build.root, file);
        for (const [name, value] of Object.entries(await import(pathToFileURL(path).href)))
          names.push(`${specifier} ${typeof value} ${name}`);
        const types = path.replace(/\.js$/, '.d.ts');
        const program = ts.createProgram([types], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
        const checker = program.getTypeChecker();
        const declared = checker.getExportsOfModule(
          checker.getSymbolAtLocation(program.getSourceFile(types)),
        );
        names.push(...declared.map(({ name }) => `${specifier} declares ${name}`));
      }
      return names;
    },
    ['cosigner', '. function createCosigner', '. declares Store', './testing function memoryLog'],
  ));

/** This lists a command, its flags with their types and choices, and the same for its subcommands. */
async function commandNames(build, path = []) {
  const { stdout } = expectExit(await new Site().run(build, [...path, '--help']), 0);
  const section = (title) => new RegExp(`^${title}:\\n((?:.+\\n)+)`, 'm').exec(stdout)?.[1] ?? '';
  const names = [path.join(' ')];
  for (const [line, alias, flag] of section('Options').matchAll(/^ +(?:(-\w), )?(--[\w-]+).*/gm)) {
    const type = /\[(string|boolean|array|number)\]/.exec(line)?.[1];
    const choices = /\[choices: (.*?)\]/.exec(line)?.[1].split(', ') ?? [];
    for (const detail of [alias, type, ...choices].filter(Boolean))
      names.push([...path, flag, detail].join(' '));
  }
  for (const [, words] of section('Commands').matchAll(/^ +cosigner ([\w-]+(?: [\w-]+)*)/gm))
    names.push(...(await commandNames(build, words.split(' '))));
  return names;
}

test('Every command, flag and choice still exists.', () =>
  expectKept(
    (build) => commandNames(build),
    ['serve --config -c', 'init --unused-key boolean', 'state reset-clock', 'state import --from "sqlite"'],
  ));

/** This lists the path of each key of a JSON schema, with each value that the schema names for it. */
function schemaNames(schema, path = '') {
  const variants = [...(schema.anyOf ?? []), ...(schema.oneOf ?? [])];
  return [
    path,
    ...[schema.const ?? schema.enum ?? []].flat().map((value) => `${path}=${value}`),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, part]) => schemaNames(part, `${path}/${key}`)),
    ...(schema.items ? schemaNames(schema.items, path) : []),
    ...variants.flatMap((part) => {
      const backend = part.properties?.backend?.const;
      return schemaNames(part, backend ? `${path}(${backend})` : path);
    }),
  ];
}

test('The schema still has every config key and value.', () =>
  expectKept(
    (build) => schemaNames(readJson(build, 'config.schema.json')),
    ['/anchor/backend=none', '/keys(pkcs11)/mechanism', '/logs/qpd', '/bastion/ca'],
  ));

test('Every metric of a witness and of a mirror still exists, with its type.', () =>
  expectKept(
    async (build) => {
      const names = [];
      for (const role of build === OLD[1] ? [[]] : [[], ['--mirror', 'tiles']]) {
        const site = new Site();
        await site.ok(build, ['init', '--name', NAME, ...role]);
        const server = await site
          .configure({ listen: '127.0.0.1:0', adminListen: '127.0.0.1:0' })
          .serve(build);
        const text = await (await fetch(`${server.listening.adminUrl}/metrics`)).text();
        names.push(...text.match(/(?<=^# TYPE ).*/gm));
        await server.stop();
      }
      return names;
    },
    ['cosigner_requests_total counter', 'cosigner_log_size gauge'],
  ));

test('The command still accepts a config that sets every top-level key of format 1.', async () => {
  const site = await initialized(kindOf('file 1'));
  site.configure({
    $schema: './config.schema.json',
    state: 'state.db',
    retiredKeys: [(await site.ok(site.old, ['vkey'])).trim()],
    anchor: { backend: 'file', path: 'anchor.db', everySeconds: 1 },
    pathPrefix: '/witness',
    publicUrl: 'http://127.0.0.1/witness',
    statusPage: 'keys',
    adminListen: '127.0.0.1:0',
    bastion: { addresses: ['127.0.0.1:1'], key: 'bastion.pem', ca: 'ca.pem' },
    signSocket: 'sign.sock',
    logLevel: 'warn',
    logs: [
      { ...entry(LOG), qpd: 24 },
      { ...entry(OTHER), disabled: true },
      { origin: OWN, own: true },
    ],
    logLists: ['list.txt'],
    logListsEverySeconds: 60,
    statePasswordFile: 'password',
  });
  expect(Object.keys(site.settings).sort()).toEqual(
    Object.keys(readJson(site.old, 'config.schema.json').properties).sort(),
  );
  expect(await site.statuses(NEW)).toEqual(await site.statuses(site.old));
});
