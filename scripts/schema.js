// Prints the JSON Schema of the config file. `npm run schema` saves it as config.schema.json.

import { toJSONSchema } from 'zod';
import { configSchema } from '../dist/src/config/schema.js';

const schema = { title: 'tlog-cosigner configuration', ...toJSONSchema(configSchema, { io: 'input' }) };
console.log(JSON.stringify(schema, null, 2));
