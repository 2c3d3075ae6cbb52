import type { Command } from 'commander';

export function addConflictCommands(_program: Command): void {}
