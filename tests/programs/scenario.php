<?php

// The driver scenario, through PDO. The argument is the database system.

$system = $argv[1];
$address = sprintf('host=%s;port=%s;dbname=%s', getenv('DB_HOST'), getenv('DB_PORT'), getenv('DB_NAME'));
$sources = ['postgresql' => "pgsql:$address", 'mysql' => "mysql:$address;charset=utf8mb4"];
$options = $system == 'mysql' && getenv('DB_TLS') ? [PDO::MYSQL_ATTR_SSL_CA => getenv('DB_CERTIFICATE')] : [];
$link = new PDO($sources[$system] ?? 'sqlite::memory:', getenv('DB_USER'), getenv('DB_PASSWORD'), $options);
$type = $system == 'postgresql' ? 'bytea' : 'blob';
$link->exec("create table item(id integer primary key, name text, data $type)");
$link->beginTransaction();
$insert = $link->prepare('insert into item values (?, ?, ?)');
foreach (['żółw', null, 'c'] as $index => $name) {
    $insert->bindValue(1, $index + 1, PDO::PARAM_INT);
    $insert->bindValue(2, $name);
    $insert->bindValue(3, "\0\xff", PDO::PARAM_LOB);
    $insert->execute();
}
$link->commit();
$rows = $link->query('select id, name, data from item order by id')->fetchAll();
$link->beginTransaction();
$link->exec('delete from item');
$link->rollBack();
try {
    $link->exec('insert into item(id) values (1)');
} catch (PDOException) {
    echo count($rows), " rows\n";
}
