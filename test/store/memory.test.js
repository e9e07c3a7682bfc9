import { memoryStore } from '../../src/store/memory.ts';
import { storeContract } from '../support/store-contract.js';

storeContract('memory', async () => memoryStore());
