# Every client inserts before any asks, so that each server has been through other hands by then.
use strict;
use warnings;
use DBI;

sub check {
    my ($actual, $expected) = @_;
    die "got $actual, not $expected" if $actual ne $expected;
}

my @clients = map { DBI->connect('dbi:Pg:', undef, undef, { RaiseError => 1 }) } 1 .. $ENV{CLIENTS};
$clients[$_]->do(q{SELECT set_config('app.tenant', ?, false)}, undef, $_) for 0 .. $#clients;
$clients[0]->do('SET client_min_messages = warning');
$clients[0]->do('DROP TABLE IF EXISTS items; CREATE TABLE items (id serial PRIMARY KEY, owner int)');

# It prepares a statement on the server at its second run, and so also its own call of currval.
for my $options (undef, undef, undef, { sequence => 'items_id_seq' }) {
    $clients[$_]->prepare_cached('INSERT INTO items (owner) VALUES (?)')->execute($_) for 0 .. $#clients;
    for my $me (0 .. $#clients) {
        my $db = $clients[$me];
        my $id = $db->last_insert_id(undef, undef, 'items', undef, $options);
        check($id, $db->selectrow_array('SELECT max(id) FROM items WHERE owner = ?', undef, $me));
    }
}
print "last insert id\n";

for my $me (0 .. $#clients) {
    my $db = $clients[$me];
    $db->begin_work;
    my ($id) = $db->selectrow_array("INSERT INTO items (owner) VALUES ($me) RETURNING id");
    check($db->last_insert_id(undef, undef, 'items', undef), $id);
    $db->rollback;
    check($db->selectrow_array('SELECT tenant FROM notes'), $me);
}
print "transactions\n";

$_->disconnect for @clients;
print "done\n";
