/**
 * The file content that has passed between this node and others since its start, in bytes.
 * What was saved is what whole, plain files would have weighed, less all that was received.
 */
export class Traffic {
  sent = 0;
  received = 0;
  readonly saved = { dedup: 0, chunks: 0, compression: 0 };
  /** Received, and not yet set against a file. Chunks come ahead of their files, and some come in vain. */
  #unsettled = 0;

  receive(wireBytes: number, plainBytes = wireBytes): void {
    const spared = Math.max(0, plainBytes - wireBytes);
    this.received += wireBytes;
    this.saved.compression += spared;
    this.#unsettled += wireBytes + spared;
  }

  /** Files of this size are now held. What was not received for them was saved. */
  settle(by: 'dedup' | 'chunks', fileBytes: number): void {
    const paid = Math.min(this.#unsettled, fileBytes);
    this.#unsettled -= paid;
    this.saved[by] += fileBytes - paid;
  }
}
