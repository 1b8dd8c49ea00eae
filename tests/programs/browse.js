// Uses the page as a person would. Usage: browse.js shop|live URL...
const assert = require('node:assert');
const { writeFileSync } = require('node:fs');
const { chromium } = require('playwright-core');

const shows = (page, selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

async function shop(page) {
  await page.waitForSelector('body[data-state=ready]');
  await page.selectOption('[name=variable]', 'shop');
  await page.selectOption('[name=kind]', { label: 'write' });
  await shows(page, '#range', 'of 41');
  await page.click('#list tr:has-text("shop.sold")');
  await shows(page, '#detail', '0 → 154');
  await shows(page, '#diff', '9a');
  assert.equal(await page.locator('#series option:checked').textContent(), 'shop.stock');
  assert.match(await page.getAttribute('#plot', 'data-range'), /346.*499/);

  await page.click('[type=reset]');
  await page.click('#tab-sql');
  await page.click('summary:has-text("transaction:")');
  await shows(page, '#list details details', '</script><img src=x');
  await page.locator('summary', { hasText: 'SELECT name' }).first().click();
  await shows(page, '#list td', '<img src=x');
  assert.equal(await page.locator('img').count(), 0);
}

async function live(page) {
  await page.waitForSelector('body[data-state=live]');
  writeFileSync(process.env.GO, '');
  await page.waitForSelector('body[data-state=ready]');
  await shows(page, '#list tr:last-child', 'process.exit');
}

async function main([scenario, ...urls]) {
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  for (const url of urls) {
    const [page, troubles] = [await browser.newPage(), []];
    page.on('pageerror', (error) => troubles.push(error.stack));
    page.on('dialog', () => troubles.push('markup ran'));
    page.on('request', (request) => new URL(request.url()).host === new URL(url).host || troubles.push(request.url()));
    await page.goto(url);
    await { shop, live }[scenario](page).catch((error) => troubles.push(error.stack));
    assert.deepEqual(troubles, []);
  }
  await browser.close();
}

main(process.argv.slice(2));
