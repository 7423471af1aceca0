# frozen_string_literal: true

# A service that sits on freed memory; see README.md.
require 'json'
require 'socket'

KEPT = []

def free(mib)
  blocks = Array.new(mib * 65) { |n| (n % 251).chr * 16_384 }
  KEPT.concat(blocks.each_slice(65).map(&:last))
  blocks.clear
  GC.start
  KEPT.size
end

def work
  rows = Array.new(1000) { |n| { id: n, text: 'x' * (n * 7 % 3000) } }
  JSON.parse(JSON.generate(rows)).size + KEPT.sum { |block| block.getbyte(-1) }
end

server = TCPServer.new('127.0.0.1', 0)
$stdout.puts "ready #{server.addr[1]}"
$stdout.flush
loop do
  client = server.accept
  path = client.gets("\r\n\r\n").split[1]
  client.write "HTTP/1.0 200 OK\r\n\r\n#{path == '/' ? work : free(path[1..].to_i)}"
  client.close
end
