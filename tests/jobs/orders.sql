-- For H2: a table in memory, an index, a join and a sort.
create table orders(id int primary key, customer int, note varchar)
  as select x, mod(x * 7919, 5003), repeat(x, 12) from system_range(1, 20000);
create index on orders(customer);
select count(*), sum(length(a.note || b.note)) from orders a join orders b on a.customer = b.id;
select customer, count(distinct note) from orders group by customer order by 2 desc, 1 limit 3;
