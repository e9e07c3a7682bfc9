import { memoryStore } from '../../src/index.ts';
import { inMemory } from '../../src/store/memory.ts';
import { journalStoreContract } from '../support/journal-store-contract.js';
import { storeContract } from '../support/store-contract.js';

journalStoreContract('memory', () => inMemory());
storeContract('memory', async () => memoryStore());
