# frozen_string_literal: true

# The driver scenario. The arguments are pg, mysql2 or active_record, and the database system.

driver, system = ARGV
require driver

BLOB = "\0\xff".b
NAMES = ['żółw', nil, 'c'].freeze
CREATE = "create table item(id integer primary key, name text, data #{system == 'postgresql' ? 'bytea' : 'blob'})"
DUPLICATE = 'insert into item(id) values (1)'
LOGIN = { host: ENV['DB_HOST'], port: ENV['DB_PORT'].to_i, username: ENV['DB_USER'], password: ENV['DB_PASSWORD'],
          database: ENV['DB_NAME'], encoding: system == 'mysql' ? 'utf8mb4' : 'utf8' }
        .merge(ENV['DB_TLS'] && system == 'mysql' ? { sslca: ENV['DB_CERTIFICATE'] } : {})

def plain_session(link)
  link.query(CREATE)
  link.query('begin')
  NAMES.each_with_index { |name, index| yield index + 1, name }
  link.query('commit')
  count = link.query('select id, name, data from item order by id').count
  ['begin', 'delete from item', 'rollback', DUPLICATE].each { |text| link.query(text) }
rescue StandardError
  link.close
  count
end

def record_session(system)
  adapter = { 'mysql' => 'mysql2', 'sqlite' => 'sqlite3' }.fetch(system, system)
  ActiveRecord::Base.establish_connection((system == 'sqlite' ? { database: ':memory:' } : LOGIN).merge(adapter: adapter))
  item = Class.new(ActiveRecord::Base) { self.table_name = 'item' }
  item.partial_writes = false
  item.connection.execute(CREATE)
  item.transaction { NAMES.each_with_index { |name, index| item.create!(id: index + 1, name: name, data: BLOB) } }
  count = item.order(:id).to_a.size
  item.transaction { item.delete_all && raise(ActiveRecord::Rollback) }
  item.connection.execute(DUPLICATE)
rescue ActiveRecord::RecordNotUnique
  ActiveRecord::Base.remove_connection
  count
end

count = case driver
        when 'pg'
          link = PG.connect
          plain_session(link) do |id, name|
            link.exec_params('insert into item values ($1, $2, $3)', [id, name, { value: BLOB, format: 1 }])
          end
        when 'mysql2'
          link = Mysql2::Client.new(LOGIN)
          insert = nil
          plain_session(link) do |id, name|
            (insert ||= link.prepare('insert into item values (?, ?, ?)')).execute(id, name, BLOB)
          end
        else record_session(system)
        end
puts "#{count} rows"
