let $orders := <orders>{(1 to 100000) ! <order id="{.}" buyer="{. mod 977}"/>}</orders>
return max(for $order in $orders/order group by $buyer := $order/@buyer return sum($order/@id))
