// The system's Chromium, kept off the network.
import fs from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

export function launchBrowser() {
  const executablePath = process.env.PATH.split(delimiter)
    .map((directory) => join(directory, 'chromium'))
    .find((path) => fs.existsSync(path));
  if (!executablePath) throw new Error('there is no chromium on PATH; install the package of that name');
  return chromium.launch({ executablePath, args: FLAGS });
}

/** Opens `url` with storage of its own, and records what it requests and all that goes wrong in it. */
export async function openPage(browser, url, options) {
  const page = await (await browser.newContext(options)).newPage();
  const [requests, errors] = [[], []];
  page.setDefaultTimeout(45_000);
  page.on('request', (request) => requests.push(request.url()));
  page.on('console', (line) => ['error', 'warning'].includes(line.type()) && errors.push(line.text()));
  page.on('pageerror', (error) => errors.push(error.stack));
  const response = await page.goto(url);
  return { page, response, requests, errors };
}
