<?php
// Every client inserts before any asks, so that each server has been through other hands by then.

function check($actual, $expected) {
    if ((string) $actual !== (string) $expected) throw new Exception("got $actual, not $expected");
}

$clients = [];
for ($me = 0; $me < (int) getenv('CLIENTS'); $me++) {
    $clients[] = $db = new PDO('pgsql:');
    $db->prepare("SELECT set_config('app.tenant', ?, false)")->execute([$me]);
}
$clients[0]->exec('DROP TABLE IF EXISTS items; CREATE TABLE items (id serial, owner int)');

foreach ([null, 'items_id_seq'] as $sequence) {
    foreach ($clients as $me => $db) $db->prepare('INSERT INTO items (owner) VALUES (?)')->execute([$me]);
    foreach ($clients as $me => $db) {
        $id = $db->lastInsertId($sequence);
        check($id, $db->query("SELECT max(id) FROM items WHERE owner = $me")->fetchColumn());
    }
}
echo "last insert id\n";

foreach ($clients as $me => $db) {
    $db->beginTransaction();
    $id = $db->query("INSERT INTO items (owner) VALUES ($me) RETURNING id")->fetchColumn();
    check($db->lastInsertId(), $id);
    $db->rollBack();
    check($db->lastInsertId('items_id_seq'), $id);
}
echo "transactions\n";

$statements = array_map(fn ($db) => $db->prepare('SELECT tenant::int + ? FROM notes'), $clients);
for ($n = 0; $n < 3; $n++) {
    foreach ($statements as $me => $statement) {
        $statement->execute([$n]);
        check($statement->fetchColumn(), $me + $n);
    }
}
echo "prepared statements\n";
echo "done\n";
