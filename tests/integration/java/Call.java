import java.math.BigDecimal;
import java.time.LocalDate;
import java.util.List;
import java.util.Map;
import org.openapitools.client.ApiClient;
import org.openapitools.client.ApiException;
import org.openapitools.client.api.JobsApi;
import org.openapitools.client.api.PortfoliosApi;
import org.openapitools.client.model.*;

/** Reads an answer, an error and a job's result through the generated client. */
public class Call {
  static OptimizeRequest request(double cap) {
    var weights = new WeightLimit().kind(WeightLimit.KindEnum.WEIGHT).min(0).max(List.of(cap, cap));
    var invested = new CashLimit().kind(CashLimit.KindEnum.CASH);
    return new OptimizeRequest()
        .assets(List.of("ALDER", "BIRCH"))
        .portfolio(new Portfolio().cash(new BigDecimal(1000)).prices(10))
        .forecast(new Forecast().mean(Map.of("ALDER", 0.002, "BIRCH", 0.001)))
        .riskModel(new RiskModel().covariance(new double[][] {{1e-4, 0}, {0, 1e-4}}))
        .addLimitsItem(new Limit(weights))
        .addLimitsItem(new Limit(invested.min(BigDecimal.ZERO).max(BigDecimal.ZERO)));
  }

  public static void main(String[] arguments) throws Exception {
    var client = new ApiClient();
    client.updateBaseUri(arguments[0]);
    var json = client.getObjectMapper();
    var portfolios = new PortfoliosApi(client);
    OptimizeResponse answer = portfolios.optimize(request(0.75));
    Problem problem = null;
    try {
      portfolios.optimize(request(0.25));
    } catch (ApiException refusal) {
      problem = json.readValue(refusal.getResponseBody(), Problem.class);
    }

    var jobs = new JobsApi(client);
    var market =
        new Market()
            .assets(List.of("ALDER"))
            .dates(LocalDate.of(2024, 1, 2).datesUntil(LocalDate.of(2024, 1, 6)).toList())
            .prices(new double[][] {{10}, {10}, {10}, {11}});
    var backtest = new BacktestRequest().market(market).policy(new Policy().fixedWeights(0.5));
    backtest.outlook(new Outlook().paths(2).periods(2));
    String id = jobs.submitBacktest(backtest, "a key").getId();
    while (jobs.getJob(id).getExpiresAt() == null) {
      Thread.sleep(100);
    }
    System.out.println(
        json.writeValueAsString(
            Map.of(
                "weights", answer.getWeights(),
                "shares", answer.getOrders().get(0).getShares(),
                "conflicts", problem.getConflicts(),
                "listed", jobs.listJobs(1, null, null).getJobs().get(0).getId().equals(id),
                "return", jobs.getJobResult(id).getBacktestResult().getMetrics().getTotalReturn())));
  }
}
