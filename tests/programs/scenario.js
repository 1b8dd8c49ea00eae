// The driver scenario. The argument is pg or mysql2.

const fs = require('fs');

const env = process.env;
const blob = Buffer.from([0, 255]);
const login = { host: env.DB_HOST, port: Number(env.DB_PORT), user: env.DB_USER, password: env.DB_PASSWORD, database: env.DB_NAME };
if (env.DB_TLS) login.ssl = { ca: fs.readFileSync(env.DB_CERTIFICATE) };

async function open(driver) {
  if (driver === 'mysql2') {
    const link = await require('mysql2/promise').createConnection(login);
    const run = async (text, values) => (await (values ? link.execute(text, values) : link.query(text)))[0];
    return { link, run, type: 'blob', marks: '?, ?, ?' };
  }
  const link = new (require('pg').Client)({ ssl: false, ...login });
  await link.connect();
  const run = async (text, values) => (await link.query(text, values)).rows;
  return { link, run, type: 'bytea', marks: '$1, $2, $3' };
}

async function main() {
  const { link, run, type, marks } = await open(process.argv[2]);
  await run(`create table item(id integer primary key, name text, data ${type})`);
  await run('begin');
  for (const [index, name] of ['żółw', null, 'c'].entries()) {
    await run(`insert into item values (${marks})`, [index + 1, name, blob]);
  }
  await run('commit');
  const rows = await run('select id, name, data from item order by id');
  await run('begin');
  await run('delete from item');
  await run('rollback');
  await run('insert into item(id) values (1)').catch(() => console.log(rows.length, 'rows'));
  await link.end();
}

main();
