// Prints how long the page takes to show a run, on its second visit. Usage: open_page.js URL
const { chromium } = require('playwright-core');

async function main(url) {
  const browser = await chromium.launch({ executablePath: '/usr/bin/chromium' });
  const visit = async () => {
    const [page, start] = [await browser.newPage(), performance.now()];
    await page.goto(url);
    await page.waitForSelector('body[data-state=ready]');
    const result = `${(performance.now() - start) / 1000} s for ${await page.textContent('#range')}`;
    await page.close();
    return result;
  };
  await visit();
  console.log(await visit());
  await browser.close();
}

main(process.argv[2]);
