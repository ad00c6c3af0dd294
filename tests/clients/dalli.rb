require 'dalli'

def same(got, wanted)
  raise "got #{got.inspect[0, 500]}, wanted #{wanted.inspect[0, 500]}" unless got == wanted
end

def ask(action)
  puts action
  $stdout.flush
  $stdin.gets
end

address = ARGV.fetch(0)
cache = Dalli::Client.new(address, socket_timeout: 30, down_retry_delay: 0)

spread = (0...60).to_h { |number| ["spread#{number}", "value#{number}"] }
# Inside `multi`, writes are quiet.
cache.multi { spread.each { |key, value| cache.set(key, value) } }
same cache.get_multi(*spread.keys, 'absent'), spread
{ 'large' => Random.bytes(500_000), 'a key with spaces' => { a: [1, 2] } }.each do |key, value|
  cache.set(key, value)
  same cache.get_multi(key), { key => value }
end
same [cache.fetch('fetched') { 'first' }, cache.fetch('fetched') { 'second' }], %w[first first]

cache.replace('k', 'x')
same [cache.add('k', 'first').positive?, cache.add('k', 'x')], [true, false]
value, token = cache.get_cas('k')
newer = cache.set_cas('k', 'new', token)
same [value, cache.set_cas('k', 'late', token), cache.get_cas('k')], ['first', false, ['new', newer]]
same [cache.delete_cas('k', token), cache.delete_cas('k', newer), cache.get('k')], [false, true, nil]
same [cache.delete('fetched'), cache.delete('fetched')], [true, nil]

same [cache.incr('n', 1, 0, 10), cache.incr('n', 5), cache.decr('n', 20), cache.incr('nothing')], [10, 15, 0, nil]
cache.set('touched', 'v', 50)
same [cache.gat('touched', 100), cache.touch('touched', 1000), cache.touch('nothing', 1000)], ['v', true, nil]
same cache.stats.fetch(address).fetch('pid').to_i.positive?, true

ask 'stop'
10.times do
  cache.get('touched')
rescue Dalli::DalliError
  next
end
ask 'start'
same cache.get('touched'), 'v'
