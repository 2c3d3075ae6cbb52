import type { Supplier } from '../cluster/content.js';
import type { FileItem } from '../repository/item.js';

export interface MergeBytes {
  read(file: FileItem, source?: Supplier): Promise<Buffer>;
  write(path: string, bytes: Buffer): Promise<{ hash: string; size: number }>;
}
