// Stands in for the reader's editor. A `json` block of the manual that starts with a key is a change to config.json.

const MERGE =
  `node -e 'const [config, change] = [fs.readFileSync("config.json"), process.argv[1]].map((text) => JSON.parse(text));
fs.writeFileSync("config.json", JSON.stringify({ ...config, ...change }))'`.replace('\n', ' ');

/** Turns those blocks into shell, in which variables are expanded. */
export const withConfigEdits = (markdown) =>
  markdown.replace(
    /```json\n( *)(".*),\n/g,
    (_, indent, setting) => `\`\`\`sh\n${indent}${MERGE} "{${setting.replaceAll('"', '\\"')}}"\n`,
  );
