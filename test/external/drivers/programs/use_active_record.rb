require "active_record"
require "tmpdir"

CLIENTS = Integer(ENV.fetch("CLIENTS"))

# libpq takes the host, the port and the login from the environment.
ActiveRecord::Base.establish_connection(adapter: "postgresql", database: ENV.fetch("PGDATABASE"), pool: CLIENTS + 1)
ActiveRecord::Migration.verbose = false

class Item < ActiveRecord::Base; end

def connection = ActiveRecord::Base.connection

def check(actual, expected)
  raise "expected #{expected.inspect}, got #{actual.inspect}" unless actual == expected
end

def keeps_its_settings(me)
  connection.execute("SET app.tenant = '#{me}'")
  10.times do
    check connection.select_values("SELECT tenant FROM notes"), [me.to_s]
    check connection.select_value("SHOW intervalstyle"), "iso_8601"
  end
end

def prepares_statements(me)
  ids = Array.new(10) { |n| Item.create!(owner: me, n: n).id }
  check ids.map { |id| Item.find(id).n }, (0...10).to_a
  connection.clear_cache!
  check Item.find(ids.last).owner, me
end

def nests_transactions(me)
  Item.transaction(isolation: :repeatable_read) do
    Item.lock.find_by!(owner: me, n: 0).update!(n: 100)
    Item.transaction(requires_new: true) do
      Item.where(owner: me).delete_all
      raise ActiveRecord::Rollback
    end
  end
  check Item.where(owner: me).sum(:n), 145
end

def resets_its_connection(_me)
  connection.reset!
  check connection.select_values("SELECT tenant FROM notes"), []
  check connection.select_value("SHOW intervalstyle"), "iso_8601"
end

Dir.mktmpdir do |dir|
  File.write("#{dir}/1_create_items.rb", <<~RUBY)
    class CreateItems < ActiveRecord::Migration[6.1]
      def change
        create_table(:items) { |t| t.integer :owner, :n }
      end
    end
  RUBY
  # A migration takes a session advisory lock on one connection, and runs on another.
  migrations = ActiveRecord::MigrationContext.new(dir, ActiveRecord::SchemaMigration)
  migrations.migrate

  %i[keeps_its_settings prepares_statements nests_transactions resets_its_connection].then do |parts|
    threads = Array.new(CLIENTS) do |me|
      Thread.new { ActiveRecord::Base.connection_pool.with_connection { parts.each { |part| send(part, me) } } }
    end
    threads.each { |thread| puts thread.value.join(" ") }
  end
  migrations.rollback
end
puts "done"
