<%-- Each visitor's session keeps about 48 KiB, for 10 s. --%>
<%
    java.util.Random random = new java.util.Random(session.getId().hashCode());
    java.util.List<String> cart = new java.util.ArrayList<>();
    for (int line = 0; line < 500; line++) {
        cart.add("product " + random.nextInt(100000) + ", quantity " + random.nextInt(9) + ", warehouse " + random.nextInt(100000));
    }
    session.setAttribute("cart", cart);
    session.setMaxInactiveInterval(10);
%>
<%= cart.get(0) %>
