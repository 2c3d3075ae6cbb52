#!/usr/bin/env node
import { loadBundle } from './load-bundle.js';
import type * as Program from './program.js';

await (loadBundle('program.cjs') as typeof Program).runProgram();
