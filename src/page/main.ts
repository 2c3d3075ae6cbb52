import { Client } from './client.js';
import { Desk } from './desk.js';
import { draw } from './dom.js';
import { Feed } from './feed.js';
import { Choices } from './scene.js';
import { NARROW } from './views/deployments.js';
import { titleOf, wholePage } from './views/frame.js';

const source = { client: new Client(), changed };
const feed = new Feed(source);
const page = { ...source, feed, desk: new Desk(source, () => feed.refresh()), choices: new Choices() };

function changed(): void {
  // The token that unlocks the page must not confirm an act that was asked about before.
  if (feed.locked) page.desk.asking = null;
  const dialog = document.querySelector('dialog');
  // Closing it first hands the focus back to the button that opened it.
  if (!page.desk.asking) dialog?.close();
  draw(document.getElementById('page') ?? document.body, wholePage(page));
  document.title = titleOf(page);
  if (page.desk.asking && !dialog?.open) document.querySelector('dialog')?.showModal();
}

NARROW.addEventListener('change', changed);
void feed.run();
